// The bodies of the loops in loops.h. `flatten` inlines every callee, so that no function built
// for a newer instruction set is left for the linker to share with an older one.
#pragma once

#include "cpu/sift.h"
#include "cpu/walk.h"

namespace torch_sps {
namespace {

// SPS's usual case, a few elementwise operators with scalar options, restated in constants. The
// compiler then keeps them in registers, and the shorter loop has more loads in flight.
template <int count, class Stored>
SPS_INLINE bool update_if_simple(const Range<SpsJob<Stored>>& range, int64_t end) {
  using Lanes = ManyLanes<Stored>;
  const SpsJob<Stored> job = *range.job;
  if (job.operator_count != count || job.tau_each || job.tau_by_slice || !job.grad.alike)
    return false;
  Operator<Real<Stored>> operators[count];
  for (int k = 0; k < count; ++k) {
    const auto& op = operators[k] = range.operators[k];
    if (op.kind >= kNorm || op.a_each || op.b_each) return false;
  }
  const auto loop = [&] {
    for (int64_t i = range.begin; i < end; i += Lanes::kWidth) {
      SpsElement<Lanes>{job, operators, i}.update();
    }
  };
  // The first copy of the loop is compiled with no trace of the three.
  if (!job.exp_avg && !job.average && !job.looks_again)
    loop();
  else
    loop();
  return true;
}

template <class Stored>
__attribute__((flatten)) void sweep_sps(const Range<SpsJob<Stored>>& range, Pass pass) {
  if (pass == kLookAhead) {
    walk(range, range.begin, range.end, [](auto element) SPS_BODY { element.look_ahead(); });
    return finish_streaming();
  }
  const int64_t end = range.end - (range.end - range.begin) % ManyLanes<Stored>::kWidth;
  const bool done = update_if_simple<1>(range, end) || update_if_simple<2>(range, end) ||
                    update_if_simple<3>(range, end);
  walk(range, done ? end : range.begin, range.end, [](auto element) SPS_BODY { element.update(); });
}

template <class Stored>
__attribute__((flatten)) void sweep_adamw(const Range<AdamWJob<Stored>>& range, Pass) {
  walk(range, range.begin, range.end, [](auto element) SPS_BODY { element.update(); });
}

// The sum or the maximum of numbers and vectors.
template <Quantity quantity, class Lanes>
struct Total {
  double singles = 0;
  typename Lanes::V lanes{};

  SPS_INLINE void add(typename Lanes::T value) { singles = combine(quantity, singles, value); }
  SPS_INLINE void add(typename Lanes::V value) { lanes = combine(quantity, lanes, value); }
  template <class Half>
  SPS_INLINE void add(Two<Half> value) {
    add(combine(quantity, value.low, value.high));
  }

  SPS_INLINE double result() const {
    double total = singles;
    for (int lane = 0; lane < Lanes::kWidth; ++lane) total = combine(quantity, total, lanes[lane]);
    return total;
  }
};

// ProxAdamW's largest τ s belongs to the least second moment, so one root and division will do.
template <class Job>
SPS_INLINE double largest_step(const Range<Job>& range, int k, int64_t begin, int64_t end) {
  using T = typename Job::T;
  Total<kResolventStep, LanesOf<Job>> negated{-INFINITY, LanesOf<Job>::all(-INFINITY)};
  walk<false>(range, begin, end,
              [&](auto element) SPS_BODY { negated.add(-element.moments().peak); });
  const Single<Job> any{*range.job, range.operators, begin};
  return range.operators[k].tau * any.metric_at(static_cast<T>(-negated.result())).s;
}

// For slices with long runs in memory: each run is reduced in registers.
template <Quantity quantity, class Job>
SPS_INLINE void reduce_runs(const Range<Job>& range, int k, const Slices& slices, double* partial,
                            int64_t first) {
  for (int64_t begin = range.begin, end; begin < range.end; begin = end) {
    end = (slices.run.quotient(begin) + 1) * slices.run;
    if (end > range.end) end = range.end;
    double& result = partial[slices.of(begin) - first];
    if constexpr (!kIsSps<Job> && quantity == kResolventStep) {
      result = combine(quantity, result, largest_step(range, k, begin, end));
    } else {
      Total<quantity, LanesOf<Job>> total{result};
      walk(range, begin, end,
           [&](auto element) SPS_BODY { total.add(element.contribution(quantity, k)); });
      result = total.result();
    }
  }
}

// For slices that change within a vector: each lane goes to its own entry.
template <Quantity quantity, class Job>
SPS_INLINE void reduce_scattered(const Range<Job>& range, int k, const Slices& slices,
                                 double* partial, int64_t first) {
  constexpr int width = LanesOf<Job>::kWidth;
  const auto add = [&](int64_t slice, double value) {
    partial[slice - first] = combine(quantity, partial[slice - first], value);
  };
  walk<false>(range, range.begin, range.end, [&](auto element) SPS_BODY {
    const auto value = element.contribution(quantity, k);
    if constexpr (kIsSingle<decltype(value)>) {
      if (const int64_t slice = slices.of(element.i); slice >= 0) add(slice, value);
    } else if (slices.labels) {
      for (int lane = 0; lane < width; ++lane) {
        if (const int64_t slice = slices.labels[element.i + lane]; slice >= 0)
          add(slice, value[lane]);
      }
    } else if (Cursor cursor(slices, element.i); cursor.crosses(width)) {
      for (int lane = 0; lane < width; ++lane) add(cursor.slice() + lane, value[lane]);
    } else {
      for (int lane = 0; lane < width; ++lane, cursor.advance()) add(cursor.slice(), value[lane]);
    }
  });
}

template <class Job>
__attribute__((flatten)) void reduce(const Range<Job>& range, Quantity quantity, int k,
                                     const Slices& slices, double* partial, int64_t first) {
  const bool long_runs = !slices.labels && slices.run >= 2 * LanesOf<Job>::kWidth;
  if (quantity == kResolventStep) {
    return long_runs ? reduce_runs<kResolventStep>(range, k, slices, partial, first)
                     : reduce_scattered<kResolventStep>(range, k, slices, partial, first);
  }
  return long_runs ? reduce_runs<kSquaredArgument>(range, k, slices, partial, first)
                   : reduce_scattered<kSquaredArgument>(range, k, slices, partial, first);
}

template <class Stored>
constexpr LoopsFor<Stored> kLoopsFor{
    {sweep_sps<Stored>, reduce<SpsJob<Stored>>},
    {{sweep_adamw<Stored>, reduce<AdamWJob<Stored>>}, sift_entries<Stored>, sift_runs<Stored>}};

constexpr LoopsByType kLoops{kLoopsFor<float>, kLoopsFor<double>,
                             kLoopsFor<torch::headeronly::BFloat16>,
                             kLoopsFor<torch::headeronly::Half>};

}  // namespace
}  // namespace torch_sps
