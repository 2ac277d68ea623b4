// What a CUDA thread takes for "one element": 16 bytes of neighbours, which move in one
// instruction.
#pragma once

#include "elements.h"

namespace torch_sps {

template <class Item, int width>
struct alignas(width * sizeof(Item)) Pack {
  Item lanes[width];

  Pack() = default;
  SPS_INLINE Pack(Item all) {
    for (Item& lane : lanes) lane = all;
  }

  template <class Function>
  static SPS_INLINE Pack each(Function value_of) {
    Pack pack;
    for (int lane = 0; lane < width; ++lane) pack.lanes[lane] = value_of(lane);
    return pack;
  }

  SPS_INLINE Item operator[](int lane) const { return lanes[lane]; }

  SPS_INLINE void write_to(Item* global) const {
#ifdef __CUDA_ARCH__  // nvcc would split an assignment into one store for each lane
    std::conditional_t<sizeof(Pack) == 16, uint4, uint2> words;
    memcpy(&words, lanes, sizeof words);
    __stwb(reinterpret_cast<decltype(words)*>(global), words);
#else
    *reinterpret_cast<Pack*>(global) = *this;
#endif
  }

  SPS_INLINE Pack operator-() const {
    return each([&](int lane) { return -lanes[lane]; });
  }

  // As friends, these take a plain number on either side.
#define SPS_LANEWISE(Result, op)                                                    \
  friend SPS_INLINE Pack<Result, width> operator op(Pack a, Pack b) {               \
    return Pack<Result, width>::each([&](int lane) { return a[lane] op b[lane]; }); \
  }
  SPS_LANEWISE(Item, +)
  SPS_LANEWISE(Item, -)
  SPS_LANEWISE(Item, *)
  SPS_LANEWISE(Item, /)
  SPS_LANEWISE(bool, <)
  SPS_LANEWISE(bool, <=)
  SPS_LANEWISE(bool, >)
  SPS_LANEWISE(bool, >=)
  SPS_LANEWISE(bool, ==)
#undef SPS_LANEWISE

  SPS_INLINE Pack& operator+=(Pack other) { return *this = *this + other; }
  SPS_INLINE Pack& operator-=(Pack other) { return *this = *this - other; }
};

template <class T, int width>
SPS_INLINE Pack<T, width> select(Pack<bool, width> mask, Pack<T, width> yes, Pack<T, width> no) {
  return Pack<T, width>::each([&](int lane) { return mask[lane] ? yes[lane] : no[lane]; });
}

// For what does not come in aligned packs: the ends of tensors, odd views, and a cone's bound.
template <class Stored>
struct ThreadLane : OneLane<Stored> {
  static constexpr bool kHasStack = false;  // an indexed array would live in slow, local memory
};

template <class Stored_>
struct PackLanes {
  using Stored = Stored_;
  using T = Real<Stored>;
  static constexpr int kWidth = 16 / sizeof(T);
  static constexpr bool kHasStack = false;
  using V = Pack<T, kWidth>;
  using Narrow = Pack<Stored, kWidth>;

  static SPS_INLINE V all(T x) { return x; }
  static SPS_INLINE V load(const T* from) { return *reinterpret_cast<const V*>(from); }
  static SPS_INLINE void store(T* to, V x) { x.write_to(to); }
  static SPS_INLINE void stream(T* to, V x) { store(to, x); }

  static SPS_INLINE V widen(const Stored* from) {
    const Narrow x = *reinterpret_cast<const Narrow*>(from);
    return V::each([&](int lane) { return static_cast<T>(x[lane]); });
  }

  static SPS_INLINE void narrow(Stored* to, V x) {
    Narrow::each([&](int lane) { return static_cast<Stored>(x[lane]); }).write_to(to);
  }

  static SPS_INLINE V rounded(V x) {
    return V::each([&](int lane) { return OneLane<Stored>::rounded(x[lane]); });
  }

  static SPS_INLINE V sqrt(V x) {
    return V::each([&](int lane) { return OneLane<Stored>::sqrt(x[lane]); });
  }

  static SPS_INLINE V by_slice(const T* table, const Slices& slices, int64_t i) {
    if (slices.labels) {
      return V::each([&](int lane) { return OneLane<Stored>::by_slice(table, slices, i + lane); });
    }
    if (slices.count == 1) return *table;
    Cursor cursor(slices, i);
    if (cursor.along + kWidth <= slices.run) return table[cursor.slice()];
    return V::each([&](int) {
      const T value = table[cursor.slice()];
      cursor.advance();
      return value;
    });
  }
};

// For a tensor on which nothing works by slices. Knowing that, the compiler drops the norms, the
// balls and the cone, and the registers that they would take.
template <class Stored>
struct ElementwiseLanes : PackLanes<Stored> {
  static SPS_INLINE typename PackLanes<Stored>::V by_slice(const Real<Stored>*, const Slices&,
                                                           int64_t) {
    __builtin_unreachable();
  }
};

}  // namespace torch_sps
