// ProxAdamW for one element whose only operator is a budget on entries or on runs. The entries with
// the lowest scores go, and each back end's budget.h finds out which those are.
#pragma once

#include "adamw/element.h"

namespace torch_sps {

template <class Lanes>
class BudgetElement {
 public:
  using Element = AdamWElement<Lanes>;
  using T = typename Lanes::T;
  using V = typename Lanes::V;

  struct Entry {
    V t, score;
  };

  SPS_INLINE explicit BudgetElement(const AdamWElement<Lanes>& element)
      : element_(element), op_(*element.operators) {}

  // `keeps` says whether the moments take the gradient in.
  template <bool keeps>
  SPS_INLINE Entry before_step() const {
    auto now = element_.moments();
    auto metric = element_.metric_at(now.peak);
    if constexpr (keeps) element_.keep(now);
    V t = element_.descended(now, metric) + element_.offset_of(op_, metric.s);
    return {t, element_.score_at(t, metric)};
  }

  // The same, to rounding, from what the step wrote: x plus the offset is still t.
  SPS_INLINE Entry after_step() const {
    const auto& job = element_.job;
    const T* peak = job.max_exp_avg_sq ? job.max_exp_avg_sq : job.exp_avg_sq;
    V t = element_.point() + Lanes::load(op_.dual + element_.i);
    return {t, element_.score_at(t, element_.metric_at(Lanes::load(peak + element_.i)))};
  }

  template <class Mask>
  SPS_INLINE void settle(const Entry& entry, V threshold, Mask goes) const {
    keep_share(entry.t, share_kept<Lanes>(entry.score, threshold * op_.taper, goes));
  }

  SPS_INLINE void keep_share(V t, V share) const {
    V x = tapered<Lanes>(t, share);
    write(x, t - x);
  }

  SPS_INLINE void write(V x, V offset) const {
    element_.move_to(x);
    Lanes::store(op_.dual + element_.i, offset);
  }

 private:
  const Element element_;
  const Operator<T>& op_;
};

}  // namespace torch_sps
