// The resolvents of the penalties that are not convex, as in prox/nonconvex/concave.py.
// The operator's a is the weight, b is gamma, and c is the strength.
#pragma once

#include "elements.h"

namespace torch_sps {

template <class Lanes, class V = typename Lanes::V, class T = typename Lanes::T>
SPS_INLINE V concave_resolvent(const Operator<T>& op, V t, V tau) {
  V zero = Lanes::all(0), weight = Lanes::all(op.a), gamma = Lanes::all(op.b);
  V size = magnitude(t);
  if (op.kind == kL0) return select(size <= Lanes::sqrt(T(2) * tau * weight), zero, t);

  V step = tau * op.c, soft = soft_threshold(t, step * weight);
  if (op.kind == kMcp) {
    V stretch = select(step < gamma, gamma / (gamma - step), zero);
    return select(size > weight * Lanes::sqrt(gamma * larger(step, gamma)), t, stretch * soft);
  }
  V above = gamma + T(1), below = gamma - T(1);
  V jump = select(step <= above, (above + step) * T(0.5), Lanes::sqrt(step * above));
  V extra_slope = select(step < below, step / (below - step), zero);
  V shrunk = soft + extra_slope * soft_threshold(soft, weight);
  return select(size > weight * larger(jump, gamma), t, shrunk);
}

}  // namespace torch_sps
