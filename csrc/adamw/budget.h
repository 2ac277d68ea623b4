// ProxAdamW for one element whose only operator is a budget of zeros. The entries with the lowest
// scores go, and cpu/budget.h finds out which those are. `op.a` is the last step's threshold.
#pragma once

#include "adamw/element.h"

namespace torch_sps {

inline constexpr double kLeastSquare = 1e-3;  // of the share of t that a survivor keeps

template <class Lanes>
class BudgetElement {
 public:
  using Element = AdamWElement<Lanes>;
  using T = typename Lanes::T;
  using V = typename Lanes::V;

  struct Entry {
    V t, score;  // the square of the plain path's score, which spares a root
  };

  SPS_INLINE explicit BudgetElement(const AdamWElement<Lanes>& element)
      : element_(element), op_(*element.operators) {}

  SPS_INLINE Entry before_step(const typename Element::Moments& now) const {
    auto metric = element_.metric_at(now.peak);
    return entry_at(element_.descended(now, metric) + element_.offset_of(op_, metric.s), metric);
  }

  // The same, to rounding, from what the step wrote: x plus the offset is still t.
  SPS_INLINE Entry after_step() const {
    const auto& job = element_.job;
    const T* peak = job.max_exp_avg_sq ? job.max_exp_avg_sq : job.exp_avg_sq;
    V t = element_.point() + Lanes::load(op_.dual + element_.i);
    return entry_at(t, element_.metric_at(Lanes::load(peak + element_.i)));
  }

  template <class Mask>
  SPS_INLINE void settle(const Entry& entry, Mask goes) const {
    V x = select(goes, Lanes::all(0), op_.a > 0 ? entry.t * share_kept(entry) : entry.t);
    element_.move_to(x);
    Lanes::store(op_.dual + element_.i, entry.t - x);
  }

 private:
  const Element element_;
  const Operator<T>& op_;

  SPS_INLINE Entry entry_at(V t, const typename Element::Metric& metric) const {
    const auto& job = element_.job;
    V most = larger(magnitude(t) * job.most_per_size, Lanes::all(job.most_weight));
    return {t, t * clamp(metric.d, Lanes::all(job.least_weight), most) * t};
  }

  SPS_INLINE V share_kept(const Entry& entry) const {
    V ratio = op_.a * op_.a / entry.score;
    return Lanes::sqrt(larger(T(1) - ratio * ratio, Lanes::all(kLeastSquare)));
  }
};

}  // namespace torch_sps
