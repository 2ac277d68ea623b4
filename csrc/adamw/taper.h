// What all budgets of zeros share: the order of scores, and what a survivor keeps. A score here is
// the square of the plain path's (torch_sps/adamw/budget.py), which spares a root.
#pragma once

#include <cstring>

#include "elements.h"

namespace torch_sps {

inline constexpr double kLeastSquare = 1e-3;  // of the share of t that a survivor keeps

// The share of t that stays: none if it goes, and otherwise √(1 − (threshold / score)²).
template <class Lanes, class Mask, class V = typename Lanes::V, class T = typename Lanes::T>
SPS_INLINE V share_kept(V score, V threshold, Mask goes) {
  V zero = Lanes::all(0), ratio = threshold / score;
  V root = Lanes::sqrt(larger(T(1) - ratio * ratio, Lanes::all(kLeastSquare)));
  return select(goes, zero, select(threshold > zero, root, Lanes::all(1)));
}

template <class Lanes, class V = typename Lanes::V>
SPS_INLINE V tapered(V t, V share) {
  return t * share + Lanes::all(0);  // which turns −0.0 into 0.0
}

// Numbers without a sign are ordered as their bits are, with NaN last.
template <class T>
using Key = std::conditional_t<sizeof(T) == 4, uint32_t, uint64_t>;

template <class T>
inline constexpr Key<T> kLargestKey = ~Key<T>{0} >> 1;

template <class T>
SPS_INLINE Key<T> bits_of(T score) {
  Key<T> bits;
  memcpy(&bits, &score, sizeof bits);
  return bits;
}

template <class T>
SPS_INLINE Key<T> key_of(T score) {
  return bits_of(score) & kLargestKey<T>;  // a NaN may have either sign
}

template <class T>
SPS_INLINE T score_of(Key<T> bits) {
  T score;
  memcpy(&score, &bits, sizeof score);
  return score;
}

}  // namespace torch_sps
