// Visits a range of elements by the widest lanes that fit, for the bodies of the loops.
#pragma once

#include <numeric>

#include "cpu/lanes.h"
#include "cpu/loops.h"
#include "cpu/twice.h"

// For the body of a loop: g++'s `flatten` leaves some long lambdas as calls, at twice the cost.
#define SPS_BODY __attribute__((always_inline))

namespace torch_sps {
namespace {

template <class Job>
using LanesOf = ManyLanes<typename Job::Stored>;

// ProxAdamW's operators act in turn, which makes one long chain of an element's arithmetic.
template <class Stored>
using WideLanes = Twice<Twice<ManyLanes<Stored, false>>>;

template <class V>
constexpr bool kIsSingle = std::is_arithmetic_v<V>;

template <class Job>
constexpr bool kIsSps = std::is_same_v<Job, SpsJob<typename Job::Stored>>;

// Asks for the cache lines of `width` elements, some way beyond element i.
template <int width, class Job>
SPS_INLINE void fetch(const Range<Job>& range, int64_t i) {
  const auto ask = [first = i + range.fetch_ahead](const auto* array) {
    for (int at = 0; array && at < width; at += 64 / sizeof *array) prefetch(array, first + at);
  };
  if (!range.fetches_all) return range.job->grad.for_each_array(ask), ask(range.job->exp_avg_sq);
  range.job->for_each_array(ask);
  for (int k = 0; k < range.job->operator_count; ++k) range.operators[k].for_each_array(ask);
}

// How many elements in a row stay in one slice of every operator; 0 if none works by slices.
template <class Job>
SPS_INLINE int64_t common_run(const Range<Job>& range) {
  int64_t run = 0;
  for (int k = 0; k < range.job->operator_count; ++k) {
    const auto& op = range.operators[k];
    if (op.kind >= kSlices) run = std::gcd(run, op.slices.labels ? 1 : int64_t{op.slices.run});
  }
  return run;
}

// Visits [begin, end) by the widest lanes that fit. All lanes round alike, so the result does not
// depend on where a range is cut.
template <bool may_widen = true, class Job, class Visit>
SPS_INLINE void walk(const Range<Job>& range, int64_t begin, int64_t end, Visit visit) {
  using Many = typename Job::template Element<LanesOf<Job>>;
  using Wide = WideLanes<typename Job::Stored>;
  constexpr int width = LanesOf<Job>::kWidth;
  // No store can alias a copy, so its numbers stay in registers. Wide lanes have none to spare.
  constexpr bool widens = may_widen && !kIsSps<Job>;
  const std::conditional_t<widens, const Job&, Job> job = *range.job;
  const auto* operators = range.operators;
  bool holds_bound = false;
  for (int k = 0; begin == 0 && k < job.operator_count; ++k)
    holds_bound |= operators[k].holds_bound;
  const int64_t run = widens ? common_run(range) : 1;
  const bool by_runs = run >= Wide::kWidth;

  for (int64_t i = begin, stop = by_runs ? begin - begin % run : end; i < end;) {
    if (i >= stop) stop = stop + run < end ? stop + run : end;
    if (i > 0 || !holds_bound) {
      if constexpr (widens) {
        for (; (run == 0 || by_runs) && i + Wide::kWidth <= stop; i += Wide::kWidth) {
          fetch<Wide::kWidth>(range, i);
          visit(AdamWElement<Wide>{job, operators, i});
        }
      }
      for (; i + width <= stop; i += width) visit(Many{job, operators, i});
    }
    if (i < stop) visit(Single<Job>{job, operators, i++});
  }
}

}  // namespace
}  // namespace torch_sps
