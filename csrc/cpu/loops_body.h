// The bodies of the loops in loops.h. `flatten` inlines every callee, so that no function built
// for a newer instruction set is left for the linker to share with an older one.
#pragma once

#include "adamw/budget.h"
#include "cpu/lanes.h"
#include "cpu/loops.h"

namespace torch_sps {
namespace {

template <class Job>
using LanesOf = ManyLanes<typename Job::Stored>;

template <class V>
constexpr bool kIsSingle = std::is_arithmetic_v<V>;

template <class Job>
constexpr bool kIsSps = std::is_same_v<Job, SpsJob<typename Job::Stored>>;

// Visits [begin, end) by vectors where it can. Both kinds of lane round alike, so the result does
// not depend on where a range is cut.
template <class Job, class Visit>
SPS_INLINE void walk(const Range<Job>& range, int64_t begin, int64_t end, Visit visit) {
  using Many = typename Job::template Element<LanesOf<Job>>;
  constexpr int width = LanesOf<Job>::kWidth;
  const Job job = *range.job;  // a copy that no store can alias
  const auto* operators = range.operators;
  bool holds_bound = false;
  for (int k = 0; begin == 0 && k < job.operator_count; ++k)
    holds_bound |= operators[k].holds_bound;

  for (int64_t i = begin; i < end; ++i) {
    if (i > 0 || !holds_bound) {
      for (; i + width <= end; i += width) visit(Many{job, operators, i});
    }
    if (i < end) visit(Single<Job>{job, operators, i});
  }
}

// A sum of vectors and single numbers.
template <class Lanes>
struct Sum {
  typename Lanes::V lanes{};
  double singles = 0;

  SPS_INLINE void add(typename Lanes::V value) { lanes += value; }
  SPS_INLINE void add(typename Lanes::T value) { singles += value; }
  SPS_INLINE double total() const {
    double result = singles;
    for (int lane = 0; lane < Lanes::kWidth; ++lane) result += lanes[lane];
    return result;
  }
};

// The usual case, a few elementwise operators with scalar options, restated in constants. The
// compiler then keeps them in registers, and the shorter loop has more loads in flight.
template <int count, class Job, class Visit>
SPS_INLINE bool walk_if_simple(const Range<Job>& range, int64_t end, Visit visit) {
  using Many = typename Job::template Element<LanesOf<Job>>;
  const Job job = *range.job;
  if (job.operator_count != count || !job.grad) return false;
  if constexpr (kIsSps<Job>) {
    if (job.tau_each || job.tau_by_slice) return false;
  }
  Operator<typename Job::T> operators[count ? count : 1];
  for (int k = 0; k < count; ++k) {
    const auto& op = operators[k] = range.operators[k];
    if (op.kind >= kNorm || op.a_each || op.b_each) return false;
  }
  for (int64_t i = range.begin; i < end; i += LanesOf<Job>::kWidth) visit(Many{job, operators, i});
  return true;
}

// Walks the whole range, the quick way if it has one of these counts of simple operators.
template <int... counts, class Job, class Visit>
SPS_INLINE void walk_all(const Range<Job>& range, Visit visit) {
  const int64_t vectors_end = range.end - (range.end - range.begin) % LanesOf<Job>::kWidth;
  const bool done = (walk_if_simple<counts>(range, vectors_end, visit) || ...);
  walk(range, done ? vectors_end : range.begin, range.end, visit);
}

template <class Stored>
__attribute__((flatten)) double sweep_sps(const Range<SpsJob<Stored>>& range, Pass pass) {
  if (pass == kLookAhead) {
    walk(range, range.begin, range.end, [](auto element) { element.look_ahead(); });
    finish_streaming();
  } else {
    walk_all<1, 2, 3>(range, [](auto element) { element.update(); });
  }
  return 0;
}

template <class Stored>
__attribute__((flatten)) double sweep_adamw(const Range<AdamWJob<Stored>>& range, Pass) {
  Sum<ManyLanes<Stored>> second_moments;
  walk_all<0, 1>(range, [&](auto element) { second_moments.add(element.update()); });
  return second_moments.total();
}

template <class Stored>
__attribute__((flatten)) Sifted sift(const Range<AdamWJob<Stored>>& range,
                                     const Bracket<Real<Stored>> bracket,
                                     Candidate<Real<Stored>>* candidates) {
  using Lanes = ManyLanes<Stored>;
  Sum<Lanes> second_moments;
  Sifted result;
  walk_all<1>(range, [&](auto element) {
    const BudgetElement budget(element);
    const auto moments = element.moments();
    const auto entry = budget.before_step(moments);
    const auto score = entry.score;
    element.keep(moments);
    budget.settle(entry, score <= bracket.guess);
    second_moments.add(moments.second);

    const auto offset = static_cast<int32_t>(element.i - range.begin);
    if constexpr (kIsSingle<decltype(entry.score)>) {
      result.below += score <= bracket.low;
      if (score > bracket.low && score < bracket.high)
        candidates[result.inside++] = {score, offset};
    } else {
      const unsigned below = Lanes::bits(score <= bracket.low);
      result.below += __builtin_popcount(below);
      for (unsigned in = Lanes::bits(score < bracket.high) & ~below; in; in &= in - 1) {
        const int lane = __builtin_ctz(in);
        candidates[result.inside++] = {score[lane], offset + lane};
      }
    }
  });
  result.second_moments = second_moments.total();
  return result;
}

// For slices with long runs in memory: each run is reduced in registers.
template <Quantity quantity, class Job>
SPS_INLINE void reduce_runs(const Range<Job>& range, int k, const Slices& slices, double* partial,
                            int64_t first) {
  using Lanes = LanesOf<Job>;
  for (int64_t begin = range.begin, end; begin < range.end; begin = end) {
    end = (slices.run.quotient(begin) + 1) * slices.run;
    if (end > range.end) end = range.end;
    typename Lanes::V lanes{};
    double& result = partial[slices.of(begin) - first];
    double total = result;
    walk(range, begin, end, [&](auto element) {
      const auto value = element.contribution(quantity, k);
      if constexpr (kIsSingle<decltype(value)>) {
        total = combine(quantity, total, value);
      } else {
        lanes = quantity == kResolventStep ? larger(lanes, value) : lanes + value;
      }
    });
    for (int lane = 0; lane < Lanes::kWidth; ++lane) total = combine(quantity, total, lanes[lane]);
    result = total;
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
  walk(range, range.begin, range.end, [&](auto element) {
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
  if constexpr (kIsSps<Job>) {
    if (quantity == kSquaredGradient) {
      return reduce_runs<kSquaredGradient>(range, k, slices, partial, first);
    }
  }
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
    {{sweep_adamw<Stored>, reduce<AdamWJob<Stored>>}, sift<Stored>}};

constexpr LoopsByType kLoops{kLoopsFor<float>, kLoopsFor<double>,
                             kLoopsFor<torch::headeronly::BFloat16>,
                             kLoopsFor<torch::headeronly::Half>};

}  // namespace
}  // namespace torch_sps
