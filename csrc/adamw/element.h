// ProxAdamW for one element. torch_sps/adamw/_update.py is the same in PyTorch.
#pragma once

#include "adamw/concave.h"
#include "adamw/taper.h"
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
  Gradient<Stored> grad;
  T* z;  // the float32 copy of a 16-bit parameter
  T *exp_avg, *exp_avg_sq;
  T* max_exp_avg_sq;  // null without amsgrad
  int first_operator, operator_count;
  T lr, decay, eps;
  T gradient_factor;             // its sign, over the loss's scale
  T beta1, beta2, rest1, rest2;  // rest is 1 − β
  T unbias1, root_unbias2;       // 1 / (1 − β₁^count), and the root of the same for β₂
  T optimism, former_unbias1, former_root_unbias2;  // these two are 0 at the first step
  T floor;                                          // the least that √v̂ counts as
  T least_weight, most_weight, most_per_size;       // of an entry in a budget's score

  template <class Visit>
  void for_each_array(Visit visit) const {
    visit(param), visit(z), visit(exp_avg), visit(exp_avg_sq), visit(max_exp_avg_sq);
    grad.for_each_array(visit);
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
    V former_direction;  // the last step's s m̂, under optimism
  };

  // Adam's denominator, and the metric s = 1 / d.
  struct Metric {
    V d, s;
  };

  template <Pass>
  SPS_INLINE void apply() const {
    update();
  }

  SPS_INLINE void update() const {
    Moments now = moments();
    Metric metric = metric_at(now.peak);
    keep(now);
    move_to(through<true>(job.operator_count, descended(now, metric), metric));
  }

  // This element's share of a reduction. It repeats the start of the step, and keeps nothing.
  SPS_INLINE V contribution(Quantity quantity, int operator_index) const {
    const Operator<T>& op = operators[operator_index];
    Moments now = moments();
    Metric metric = metric_at(now.peak);
    if (quantity == kResolventStep) return op.tau * metric.s;
    V x = through<false>(operator_index, descended(now, metric), metric);
    V t = x + offset_of(op, step_of(op, metric));
    return op.kind == kSlices ? score_at(t, metric) : Resolvent<Lanes>{op, i}.square(t);
  }

  // For a budget of zeros.
  SPS_INLINE V score_at(V t, const Metric& metric) const {
    V most = larger(magnitude(t) * job.most_per_size, Lanes::all(job.most_weight));
    return t * clamp(metric.d, Lanes::all(job.least_weight), most) * t;
  }

  SPS_INLINE Moments moments() const {
    V g = job.grad.template times<Lanes>(job.gradient_factor, i);
    if (job.operator_count > 0) g = squarable<Lanes>(g);
    V former_m = Lanes::load(job.exp_avg + i), former_v = Lanes::load(job.exp_avg_sq + i);
    V m = job.beta1 * former_m + job.rest1 * g, v = job.beta2 * former_v + job.rest2 * g * g;
    V former_peak = job.max_exp_avg_sq ? Lanes::load(job.max_exp_avg_sq + i) : former_v;
    V direction = Lanes::all(0);
    if (job.optimism > 0 && job.former_unbias1 > 0) {
      direction = former_m * job.former_unbias1 / denominator(former_peak, job.former_root_unbias2);
    }
    return {m, v, job.max_exp_avg_sq ? larger(v, former_peak) : v, direction};
  }

  SPS_INLINE void keep(const Moments& now) const {
    Lanes::store(job.exp_avg + i, now.first);
    Lanes::store(job.exp_avg_sq + i, now.second);
    if (job.max_exp_avg_sq) Lanes::store(job.max_exp_avg_sq + i, now.peak);
  }

  SPS_INLINE V denominator(V peak, T root_unbias2) const {
    return larger(Lanes::sqrt(peak) * root_unbias2, Lanes::all(job.floor)) + job.eps;
  }

  SPS_INLINE Metric metric_at(V peak) const {
    V d = denominator(peak, job.root_unbias2);
    return {d, T(1) / d};
  }

  SPS_INLINE V point() const { return with_digits<Lanes>(job.param, job.z, i); }

  SPS_INLINE void move_to(V x) const {
    Lanes::narrow(job.param + i, x);
    if constexpr (!std::is_same_v<Stored, T>) Lanes::store(job.z + i, x);
  }

  // x (1 − lr · weight decay) − lr s (m̂ + Σ w) − lr · optimism · (the change in s m̂)
  SPS_INLINE V descended(const Moments& now, const Metric& metric) const {
    V x = point() * job.decay, push = now.first * job.unbias1;
    if (job.optimism > 0)
      x = x - (job.lr * job.optimism) * (push * metric.s - now.former_direction);
    for (int k = 0; k < job.operator_count; ++k) {
      const Operator<T>& op = operators[k];
      if (is_convex(op.kind)) {
        push += Lanes::load(op.dual + i);
      } else {
        x = x - (job.lr * op.inverse_tau * op.carry) * Lanes::load(op.dual + i);
      }
    }
    return x - push * (job.lr * metric.s);
  }

  // t − x. A convex operator keeps the force w, and any other this offset itself.
  SPS_INLINE V offset_of(const Operator<T>& op, V step) const {
    V dual = Lanes::load(op.dual + i);
    return is_convex(op.kind) ? step * dual : op.carry * dual;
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
      V step = step_of(op, metric), offset = offset_of(op, step), t = x + offset;
      V next, dual;
      if (is_convex(op.kind)) {
        next = Resolvent<Lanes>{op, i}.at(t, step);
        dual = t - next;
        if (op.reach < T(INFINITY)) limit(op, x, offset, next, dual);
        dual = dual * (op.kind < kNorm ? op.inverse_tau * metric.d
                                       : select(step > zero, T(1) / step, zero));
      } else {
        // By now a budget's table holds the share that each slice keeps.
        next = op.kind == kSlices ? tapered<Lanes>(t, Lanes::by_slice(op.squares, op.slices, i))
                                  : concave_resolvent<Lanes>(op, t, step);
        dual = t - next;
      }
      if constexpr (keeps_duals) Lanes::store(op.dual + i, dual);
      x = op.carries_zeros ? select(x == zero, zero, next) : next;
    }
    return x;
  }

  // A move from x to `next` that no step can account for says nothing of the gradient. Under a set,
  // the weight was outside, and the dual ignores the excess. Under a penalty the dual was stale,
  // and the weight stays.
  SPS_INLINE void limit(const Operator<T>& op, V x, V offset, V& next, V& next_offset) const {
    V move = x - next, most = magnitude(offset) * (job.lr * op.inverse_tau) + op.reach;
    if (is_convex_set(op.kind)) {
      next_offset = select(magnitude(move) > most, offset + clamp(move, -most, most), next_offset);
    } else {
      next = select(magnitude(move) > most, x, next);
    }
  }
};

}  // namespace torch_sps
