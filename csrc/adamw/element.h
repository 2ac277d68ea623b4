// ProxAdamW for one element. torch_sps/adamw/_update.py is the same in PyTorch.
#pragma once

#include "adamw/concave.h"
#include "elements.h"

namespace torch_sps {

template <class Lanes>
struct AdamWElement;

// One parameter tensor in one step.
template <class Stored_>
struct AdamWJob {
  using Stored = Stored_;
  using T = Real<Stored>;
  template <class Lanes>
  using Element = AdamWElement<Lanes>;

  int64_t size;
  Stored* param;
  const Stored* grad;  // null counts as zero
  T* z;                // the float32 copy of a 16-bit parameter
  T *exp_avg, *exp_avg_sq;
  T* max_exp_avg_sq;  // null without amsgrad
  int first_operator, operator_count;
  T lr, decay, eps;
  T beta1, beta2, rest1, rest2;  // rest is 1 − β, and rest1 has the gradient's sign in it
  T unbias1, root_unbias2;       // 1 / (1 − β₁^count), and the root of the same for β₂

  // v counts as at least a share of its mean, if there is one, and √v̂ as at least `floor`.
  const T* mean_square;
  T share_of_mean, floor;

  template <class Visit>
  void for_each_array(Visit visit) const {
    visit(param), visit(grad), visit(z), visit(exp_avg), visit(exp_avg_sq), visit(max_exp_avg_sq);
  }
};

template <class Lanes>
struct AdamWElement {
  using Stored = typename Lanes::Stored;
  using T = typename Lanes::T;
  using V = typename Lanes::V;

  const AdamWJob<Stored>& job;
  const Operator<T>* operators;  // the job's own
  int64_t i;

  // With this step's gradient in them. `peak` is `second`, or under amsgrad its maximum.
  struct Moments {
    V first, second, peak;
  };

  // Adam's denominator, and the metric s = 1 / d.
  struct Metric {
    V d, s;
  };

  template <Pass>
  SPS_INLINE void apply() const {
    update();
  }

  // The whole step. Returns the second moment, for a back end that sums it on the way.
  SPS_INLINE V update() const {
    Moments now = moments();
    Metric metric = metric_at(now.peak);
    keep(now);
    move_to(through<true>(job.operator_count, descended(now, metric), metric));
    return now.second;
  }

  // This element's share of a reduction. Those before the sweep repeat its start, and keep nothing.
  SPS_INLINE V contribution(Quantity quantity, int operator_index) const {
    if (quantity == kSecondMoment) return Lanes::load(job.exp_avg_sq + i);
    const Operator<T>& op = operators[operator_index];
    Moments now = moments();
    Metric metric = metric_at(now.peak);
    if (quantity == kResolventStep) return op.tau * metric.s;
    V x = through<false>(operator_index, descended(now, metric), metric);
    return Resolvent<Lanes>{op, i}.square(x + step_of(op, metric) * Lanes::load(op.dual + i));
  }

  SPS_INLINE Moments moments() const {
    V g = job.grad ? Lanes::widen(job.grad + i) : Lanes::all(0);
    V m = job.beta1 * Lanes::load(job.exp_avg + i) + job.rest1 * g;
    V v = job.beta2 * Lanes::load(job.exp_avg_sq + i) + job.rest2 * g * g;
    return {m, v, job.max_exp_avg_sq ? larger(v, Lanes::load(job.max_exp_avg_sq + i)) : v};
  }

  SPS_INLINE void keep(const Moments& now) const {
    Lanes::store(job.exp_avg + i, now.first);
    Lanes::store(job.exp_avg_sq + i, now.second);
    if (job.max_exp_avg_sq) Lanes::store(job.max_exp_avg_sq + i, now.peak);
  }

  SPS_INLINE Metric metric_at(V peak) const {
    if (job.mean_square) peak = larger(peak, Lanes::all(job.share_of_mean * *job.mean_square));
    V d = larger(Lanes::sqrt(peak) * job.root_unbias2, Lanes::all(job.floor)) + job.eps;
    return {d, T(1) / d};
  }

  SPS_INLINE V point() const { return with_digits<Lanes>(job.param, job.z, i); }

  SPS_INLINE void move_to(V x) const {
    Lanes::narrow(job.param + i, x);
    if constexpr (!std::is_same_v<Stored, T>) Lanes::store(job.z + i, x);
  }

  // x (1 − lr · weight decay) − lr s (m̂ + Σ w)
  SPS_INLINE V descended(const Moments& now, const Metric& metric) const {
    V push = now.first * job.unbias1;
    for (int k = 0; k < job.operator_count; ++k) push += Lanes::load(operators[k].dual + i);
    return point() * job.decay - push * (job.lr * metric.s);
  }

  // τ s, or for an operator that couples entries the largest among them.
  SPS_INLINE V step_of(const Operator<T>& op, const Metric& metric) const {
    if (op.kind < kNorm) return op.tau * metric.s;
    if (op.slices.labels) return Lanes::all(*op.tau_by_slice);
    return Lanes::by_slice(op.tau_by_slice, op.slices, i);
  }

  // x after the first `count` operators.
  template <bool keeps_duals>
  SPS_INLINE V through(int count, V x, const Metric& metric) const {
    V zero = Lanes::all(0);
    for (int k = 0; k < count; ++k) {
      const Operator<T>& op = operators[k];
      V step = step_of(op, metric), t = x + step * Lanes::load(op.dual + i);
      V resolved = is_concave(op.kind) ? concave_resolvent<Lanes>(op, t, step)
                                       : Resolvent<Lanes>{op, i}.at(t, step);
      if constexpr (keeps_duals) {
        V inverse_step =
            op.kind < kNorm ? op.inverse_tau * metric.d : select(step > zero, T(1) / step, zero);
        Lanes::store(op.dual + i, (t - resolved) * inverse_step);
      }
      V next = op.reach < T(INFINITY) ? held_back(op, x, t, resolved) : resolved;
      x = op.carries_zeros ? select(x == zero, zero, next) : next;
    }
    return x;
  }

  // A weight stays at x if the prox would move it further than a step can have. Its dual is then
  // stale, since the weight or the strength was rewritten, and it alone moves.
  SPS_INLINE V held_back(const Operator<T>& op, V x, V t, V resolved) const {
    V push = magnitude(t - x) * (job.lr * op.inverse_tau);
    return select(magnitude(resolved - x) > push + op.reach, x, resolved);
  }
};

}  // namespace torch_sps
