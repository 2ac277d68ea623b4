// Lanes of twice the width, as two vectors that go through each operation side by side. A long
// chain of dependent operations then keeps the CPU busy, and choosing an operator costs half as
// much.
#pragma once

#include "cpu/lanes.h"

namespace torch_sps {
namespace {

template <class Half>
struct Two {
  Half low, high;
  SPS_INLINE Two operator-() const { return {-low, -high}; }
  SPS_INLINE void operator+=(const Two& other) { low += other.low, high += other.high; }
};

template <class Number>
concept Scalar = std::is_arithmetic_v<Number>;

#define SPS_BY_HALVES(op)                                                   \
  template <class Half>                                                     \
  SPS_INLINE auto operator op(const Two<Half>& a, const Two<Half>& b) {     \
    return Two<decltype(a.low op b.low)>{a.low op b.low, a.high op b.high}; \
  }                                                                         \
  template <class Half>                                                     \
  SPS_INLINE auto operator op(const Two<Half>& a, Scalar auto b) {          \
    return Two<decltype(a.low op b)>{a.low op b, a.high op b};              \
  }                                                                         \
  template <class Half>                                                     \
  SPS_INLINE auto operator op(Scalar auto a, const Two<Half>& b) {          \
    return Two<decltype(a op b.low)>{a op b.low, a op b.high};              \
  }
SPS_BY_HALVES(+)
SPS_BY_HALVES(-)
SPS_BY_HALVES(*)
SPS_BY_HALVES(/)
SPS_BY_HALVES(<)
SPS_BY_HALVES(<=)
SPS_BY_HALVES(>)
SPS_BY_HALVES(==)
#undef SPS_BY_HALVES

using torch_sps::select;

template <class Mask, class Half>
SPS_INLINE Two<Half> select(Two<Mask> mask, Two<Half> yes, Two<Half> no) {
  return {select(mask.low, yes.low, no.low), select(mask.high, yes.high, no.high)};
}

template <class Half>
struct Twice {
  using Stored = typename Half::Stored;
  using T = typename Half::T;
  using V = Two<typename Half::V>;
  static constexpr int kHalf = Half::kWidth, kWidth = 2 * kHalf;

  static SPS_INLINE V all(T x) { return {Half::all(x), Half::all(x)}; }
  static SPS_INLINE V load(const T* from) { return {Half::load(from), Half::load(from + kHalf)}; }
  static SPS_INLINE V rounded(V x) { return {Half::rounded(x.low), Half::rounded(x.high)}; }
  static SPS_INLINE V sqrt(V x) { return {Half::sqrt(x.low), Half::sqrt(x.high)}; }

  static SPS_INLINE void store(T* to, V x) {
    Half::store(to, x.low), Half::store(to + kHalf, x.high);
  }

  static SPS_INLINE V widen(const Stored* from) {
    return {Half::widen(from), Half::widen(from + kHalf)};
  }

  static SPS_INLINE void narrow(Stored* to, V x) {
    Half::narrow(to, x.low), Half::narrow(to + kHalf, x.high);
  }

  template <int flip>
  static SPS_INLINE V swapped(V x) {
    return {Half::template swapped<flip>(x.low), Half::template swapped<flip>(x.high)};
  }

  template <int flip>
  static SPS_INLINE auto swaps_with_later() {
    auto half = Half::template swaps_with_later<flip>();
    return Two<decltype(half)>{half, half};
  }

  template <class Mask>
  static SPS_INLINE uint64_t bits(Two<Mask> mask) {
    return Half::bits(mask.low) | uint64_t{Half::bits(mask.high)} << kHalf;
  }

  // All the elements must be in one slice, so what follows from its value is worked out once.
  static SPS_INLINE V by_slice(const T* table, const Slices& slices, int64_t i) {
    return all(table[Cursor(slices, i).slice()]);
  }
};

}  // namespace
}  // namespace torch_sps
