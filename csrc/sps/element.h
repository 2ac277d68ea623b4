// SPS and SPSAdam for one element. torch_sps/sps/_plain.py is the same in PyTorch.
#pragma once

#include "elements.h"

namespace torch_sps {

inline constexpr int64_t kBeyondCache = 1 << 20;  // elements; such a z is evicted before its use
inline constexpr double kLongestStep = 3;         // in rates, as in regularizers/metric.py

template <class Lanes>
struct SpsElement;

// One parameter tensor in one step. The steps are still to be multiplied by Adam's metric.
template <class Stored_>
struct SpsJob {
  using Stored = Stored_;
  using T = Real<Stored>;
  template <class Lanes>
  using Element = SpsElement<Lanes>;

  int64_t size;
  Stored* param;
  Gradient<Stored> grad;
  T* z;
  int first_operator, operator_count;
  T alpha, rho, tau, dual, sign;
  T share;           // of each x_i in their mean
  bool looks_again;  // the update ends with the next look-ahead, by the same gradient
  T* average;        // of the iterates; null if this one is not to be counted
  T weight_in_average;

  // SPSAdam only; otherwise the moments are null.
  T *exp_avg, *exp_avg_sq;
  T beta1, beta2, eps;
  T rest1, rest2, unbias1, unbias2;  // 1 − β, and 1 / (1 − β^count)
  T floor;                           // the least that √v̂ counts as
  const T* tau_each;                 // τ·s where operators couple entries: by element from Python,
  const T* tau_by_slice;             // or by slice from a reduction
  Slices tau_slices;

  template <class Visit>
  void for_each_array(Visit visit) const {
    visit(param), visit(z), visit(exp_avg), visit(exp_avg_sq), visit(tau_each);
    visit(average), grad.for_each_array(visit);
  }
};

template <class Lanes>
struct SpsElement {
  using Stored = typename Lanes::Stored;
  using T = typename Lanes::T;
  using V = typename Lanes::V;
  static constexpr bool kLowPrecision = !std::is_same_v<Stored, T>;

  const SpsJob<Stored>& job;
  const Operator<T>* operators;  // the job's own
  int64_t i;

  template <Pass pass>
  SPS_INLINE void apply() const {
    if constexpr (pass == kLookAhead) {
      look_ahead();
    } else {
      update();
    }
  }

  // First half: save z, and move the parameter to z − ρ s (B(z) + Σ w).
  SPS_INLINE void look_ahead() const {
    const V z = with_digits<Lanes>(job.param, job.z, i);
    V s, push = absorb_gradient(s);
    for (int k = 0; k < job.operator_count; ++k) push += Lanes::load(operators[k].dual + i);
    if (!kLowPrecision && job.size >= kBeyondCache) {
      Lanes::stream(job.z + i, z);
    } else {
      Lanes::store(job.z + i, z);
    }
    Lanes::narrow(job.param + i, z - push * (job.rho * s));
  }

  // Second half: every resolvent, then z and every dual.
  SPS_INLINE void update() const {
    const int n = job.operator_count;
    const V z = Lanes::load(job.z + i);
    V s, again = absorb_gradient(s), push = again;
    const V tau = shares_tau() ? shared_tau() : job.tau * s;
    const V inverse_tau = T(1) / tau;

    V offsets[Lanes::kHasStack ? kMaxOperators : 1];  // without a stack they are computed twice
    const V ahead = Lanes::widen(job.param + i) - z;
    V total = ahead, force = Lanes::all(0);
    for (int k = 0; k < n; ++k) {
      const V w = Lanes::load(operators[k].dual + i), offset = offset_of(k, z, w, tau);
      if constexpr (Lanes::kHasStack) offsets[k] = offset;
      total += offset, force += w;
      push += w - offset * inverse_tau;  // y_i
    }
    const V mean = total * job.share, dual_step = job.dual * inverse_tau;
    // The offsets' departures from their mean add up to zero, so this is the new Σ w.
    const V kept =
        job.exp_avg ? share_kept(s * (force + (ahead - mean) * dual_step)) : Lanes::all(1);
    for (int k = 0; k < n; ++k) {
      const V w = Lanes::load(operators[k].dual + i);
      const V offset = Lanes::kHasStack ? offsets[k] : offset_of(k, z, w, tau);
      const V renewed = (w - (offset - mean) * dual_step) * kept;
      Lanes::store(operators[k].dual + i, renewed);
      again += renewed;
    }
    const V stepped = z - push * (job.alpha * s);
    Lanes::narrow(job.param + i, job.looks_again ? stepped - again * (job.rho * s) : stepped);
    if (kLowPrecision || job.looks_again) Lanes::store(job.z + i, stepped);
    if (job.average) {
      const V former = Lanes::load(job.average + i);
      Lanes::store(job.average + i, former + (stepped - former) * job.weight_in_average);
    }
  }

  // This element's share of a reduction. Those come before the main pass.
  SPS_INLINE V contribution(Quantity quantity, int operator_index) const {
    if (quantity == kResolventStep) {
      return job.tau * preconditioner(second_moment(squarable<Lanes>(gradient())));
    }
    const Operator<T>& op = operators[operator_index];
    const V tau = shares_tau() ? shared_tau() : Lanes::all(job.tau);
    return Resolvent<Lanes>{op, i}.square(Lanes::load(job.z + i) + tau * Lanes::load(op.dual + i));
  }

  // x_i − z, which keeps the mean exact where all the x_i agree.
  SPS_INLINE V offset_of(int k, V z, V w, V tau) const {
    return Resolvent<Lanes>{operators[k], i}.at(z + tau * w, tau) - z;
  }

  // Of the duals, so that their push s Σ w is no longer than a step of Adam's.
  SPS_INLINE V share_kept(V push) const {
    const V longest = Lanes::all(kLongestStep);
    return longest / larger(magnitude(push), longest);
  }

  SPS_INLINE V gradient() const { return job.grad.template times<Lanes>(job.sign, i); }

  SPS_INLINE V second_moment(V g) const {
    return job.beta2 * Lanes::load(job.exp_avg_sq + i) + job.rest2 * g * g;
  }

  SPS_INLINE V preconditioner(V v) const {
    return T(1) / (larger(Lanes::sqrt(v * job.unbias2), Lanes::all(job.floor)) + job.eps);
  }

  // Returns the estimate of B, and sets the metric s.
  SPS_INLINE V absorb_gradient(V& s) const {
    s = Lanes::all(1);
    if (!job.exp_avg) return gradient();
    const V g = squarable<Lanes>(gradient());
    const V m = job.beta1 * Lanes::load(job.exp_avg + i) + job.rest1 * g, v = second_moment(g);
    Lanes::store(job.exp_avg + i, m);
    Lanes::store(job.exp_avg_sq + i, v);
    s = preconditioner(v);
    return m * job.unbias1;
  }

  SPS_INLINE bool shares_tau() const { return job.tau_each || job.tau_by_slice; }

  SPS_INLINE V shared_tau() const {
    return job.tau_each ? Lanes::load(job.tau_each + i)
                        : Lanes::by_slice(job.tau_by_slice, job.tau_slices, i);
  }
};

}  // namespace torch_sps
