// The mathematics of one element that all methods share. sps/ and adamw/ build their updates on it,
// and the CPU and CUDA back ends both include those.
//
// Every function is written over `Lanes`, which says what "one element" is: a number (OneLane,
// below) or several neighbours (cpu/lanes.h, and its like in cuda/). Each method has the same
// mathematics in PyTorch, and the tests hold the two together.
//
// Locals that may hold wide lanes are not const, since g++ would then keep them in memory.
#pragma once

#include <cmath>
#include <cstdint>
#include <type_traits>

#include "slices.h"

namespace torch_sps {

inline constexpr int kMaxOperators = 32;  // on one tensor

// State and arithmetic are float32 for parameters stored in 16 bits.
template <class Stored>
using Real = std::conditional_t<std::is_same_v<Stored, double>, double, float>;

enum Pass { kLookAhead, kUpdate };

// As in torch_sps/kernels/encoding.py. From kSlices on, an operator needs the norm of each slice.
enum Kind : int {
  kSupplied,
  kZero,
  kL1,
  kElasticNet,
  kBox,
  kHuber,
  kHinge,
  kMask,
  kL0,  // these six are not convex, and their mathematics is in adamw/
  kMcp,
  kScad,
  kEntries,  // budgets of zeros
  kRuns,
  kSlices,
  kNorm,
  kBall,
  kCone
};

SPS_INLINE bool is_convex(Kind kind) { return kind < kL0 || kind > kSlices; }
SPS_INLINE bool is_convex_set(Kind kind) { return kind == kBox || kind == kMask || kind >= kBall; }

template <class T>
struct Operator {
  Kind kind;
  T a, b, c;                 // its options,
  const T *a_each, *b_each;  // unless they vary by element. kSupplied has x_i in a_each.
  T* dual;
  T* squares;        // ‖t‖² by slice; the cone keeps its bound after them
  bool holds_bound;  // element 0 of this tensor is the cone's bound
  Slices slices;

  // ProxAdamW only, where each operator has a τ of its own.
  bool carries_zeros;     // an entry that comes to it as zero leaves as zero
  T tau, inverse_tau;     // both are 0 until lr has been positive
  T reach;                // the longest move that a step can account for
  T carry;                // of an offset, the share that outlasts a fall of τ
  T taper;                // what a budget's threshold is multiplied by, for its survivors
  const T* tau_by_slice;  // the largest τ·s, if it couples entries

  template <class Visit>
  void for_each_array(Visit visit) const {
    visit(a_each), visit(b_each), visit(dual);
  }
};

// A lane type for which `?:` cannot be overloaded overloads this.
template <class Mask, class V>
SPS_INLINE V select(Mask mask, V yes, V no) {
  return mask ? yes : no;
}

// These keep a NaN in their first argument, so that divergence shows.
template <class V>
SPS_INLINE V larger(V x, V floor) {
  return select(x < floor, floor, x);
}

template <class V>
SPS_INLINE V magnitude(V x) {
  return larger(x, -x);
}

template <class V>
SPS_INLINE V clamp(V x, V low, V high) {
  return larger(select(x > high, high, x), low);
}

template <class V>
SPS_INLINE V soft_threshold(V x, V threshold) {
  return x - clamp(x, -threshold, threshold);
}

// A finite gradient, cut off where its square would overflow Adam's second moment. Any other
// becomes NaN. torch_sps/regularizers/metric.py has the same bounds.
template <class Lanes, class V = typename Lanes::V, class T = typename Lanes::T>
SPS_INLINE V squarable(V g) {
  V bound = Lanes::all(sizeof(T) == 4 ? T(1e18) : T(1e150));
  return clamp(g, -bound, bound) + T(0) * g;
}

template <class Stored_>
struct OneLane {
  using Stored = Stored_;
  using T = Real<Stored>;
  using V = T;
  static constexpr bool kHasStack = true;  // an array indexed at run time costs little
  static SPS_INLINE V all(T x) { return x; }
  static SPS_INLINE V load(const T* from) { return *from; }
  static SPS_INLINE void store(T* to, V x) { *to = x; }
  static SPS_INLINE void stream(T* to, V x) { *to = x; }
  static SPS_INLINE V widen(const Stored* from) { return static_cast<T>(*from); }
  static SPS_INLINE void narrow(Stored* to, V x) { *to = static_cast<Stored>(x); }
  static SPS_INLINE V rounded(V x) { return static_cast<T>(static_cast<Stored>(x)); }
  static SPS_INLINE V sqrt(V x) { return std::sqrt(x); }
  static SPS_INLINE unsigned bits(bool holds) { return holds; }
  // An element in no group is as if in one of infinite norm, which nothing shrinks.
  static SPS_INLINE V by_slice(const T* table, const Slices& slices, int64_t i) {
    const int64_t slice = slices.of(i);
    return slice < 0 ? T(INFINITY) : table[slice];
  }
};

// The gradient of a 16-bit parameter may be stored as it is, or in float32. None counts as zero.
template <class Stored>
struct Gradient {
  const Stored* alike;
  const Real<Stored>* wider;

  template <class Lanes, class T = typename Lanes::T>
  SPS_INLINE typename Lanes::V times(T factor, int64_t i) const {
    if (alike) return factor * Lanes::widen(alike + i);
    if constexpr (!std::is_same_v<Stored, T>) {
      if (wider) return factor * Lanes::load(wider + i);
    }
    return Lanes::all(0);
  }

  template <class Visit>
  void for_each_array(Visit visit) const {
    visit(alike);
    if constexpr (!std::is_same_v<Stored, Real<Stored>>) visit(wider);
  }
};

template <class Job>
using Single = typename Job::template Element<OneLane<typename Job::Stored>>;

// What a reduction adds up, or maximizes, over the elements of each slice.
enum Quantity : int { kResolventStep, kSquaredArgument };

template <class Number, class Other>
SPS_INLINE Number combine(Quantity quantity, Number total, Other value) {
  return quantity == kResolventStep ? larger<Number>(total, value) : total + value;
}

// A 16-bit parameter with the digits of its float32 copy, unless the user overwrote it.
template <class Lanes>
SPS_INLINE typename Lanes::V with_digits(const typename Lanes::Stored* param,
                                         const typename Lanes::T* copy, int64_t i) {
  const auto value = Lanes::widen(param + i);
  if constexpr (std::is_same_v<typename Lanes::Stored, typename Lanes::T>) {
    return value;
  } else {
    const auto saved = Lanes::load(copy + i);
    return select(Lanes::rounded(saved) == value, saved, value);
  }
}

// An operator at element i.
template <class Lanes>
struct Resolvent {
  using T = typename Lanes::T;
  using V = typename Lanes::V;
  // The cone's bound is an exception, so a vector back end gives element 0 a lane of its own.
  static constexpr bool kSingle = std::is_same_v<V, T>;

  const Operator<T>& op;
  int64_t i;

  // The element's share of `op.squares`, which must be complete before `at` is called.
  SPS_INLINE V square(V t) const {
    if constexpr (kSingle) {
      if (op.holds_bound && i == 0) {
        op.squares[1] = t;
        return 0;
      }
    }
    return t * t;
  }

  // J(t), with the step τ.
  SPS_INLINE V at(V t, V tau) const {
    V zero = Lanes::all(0), one = Lanes::all(1);
    V a = op.a_each ? Lanes::load(op.a_each + i) : Lanes::all(op.a);
    V b = op.b_each ? Lanes::load(op.b_each + i) : Lanes::all(op.b);
    V step = tau * a;
    switch (op.kind) {
      case kSupplied: return a;
      case kZero: return t;
      case kL1: return soft_threshold(t, step);
      case kElasticNet: return soft_threshold(t, step) / (one + tau * b);
      case kBox: return clamp(t, a, b);
      case kHuber: return t - step * clamp(t / (one + step), -b, b);
      case kHinge: return t + clamp(one - t, zero, step);
      case kMask: return select(a == zero, zero, t);
      default: break;
    }
    V norm = Lanes::sqrt(Lanes::by_slice(op.squares, op.slices, i));
    if (op.kind == kNorm) return select(norm <= step, zero, t * (one - step / norm));
    if (op.kind == kBall) return select(norm <= a, t, t * (a / norm));

    V bound = Lanes::all(op.squares[1]);
    V lifted = larger((bound + a * norm) / (one + a * a), zero);
    V outside = select(norm > zero, t * (a * lifted / norm), zero);
    if constexpr (kSingle) {
      if (op.holds_bound && i == 0) return norm <= a * bound && bound >= 0 ? t : lifted;
    }
    return select(norm <= a * bound, t, outside);
  }
};

}  // namespace torch_sps
