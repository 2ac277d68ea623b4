// A SIMD vector of neighbouring elements, as wide as the including file's instruction set allows.
#pragma once

#include <torch/headeronly/util/BFloat16.h>
#include <torch/headeronly/util/Half.h>

#include <cstring>
#include <utility>

#include "elements.h"

#ifdef __x86_64__
#include <immintrin.h>
#endif

namespace torch_sps {
namespace {  // each instruction set has its own copy of all this

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif

constexpr int kPrefetchBytes = 256;

template <class Item, int width>
struct VectorOf {
  typedef Item type __attribute__((vector_size(width * sizeof(Item))));
};

template <class To>
SPS_INLINE To read_as(const void* from) {
  To value;
  std::memcpy(&value, from, sizeof value);
  return value;
}

// Makes streamed writes visible to other threads.
SPS_INLINE void finish_streaming() {
#ifdef __AVX2__
  _mm_sfence();
#endif
}

template <class Stored_, bool prefetches = true>
struct ManyLanes {
  using Stored = Stored_;
  using T = Real<Stored>;
  static constexpr int kWidth = kVectorBytes / sizeof(T);
  using V = typename VectorOf<T, kWidth>::type;
  using Bits16 = typename VectorOf<uint16_t, kWidth>::type;
  using Bits32 = typename VectorOf<uint32_t, kWidth>::type;
  static constexpr bool kHasStack = true;
  static constexpr bool kBrain = std::is_same_v<Stored, torch::headeronly::BFloat16>;
  static constexpr bool kHalf = std::is_same_v<Stored, torch::headeronly::Half>;

  static SPS_INLINE V all(T x) { return x - V{}; }
  static SPS_INLINE V load(const T* from) {
    // The hardware's own prefetch stops at each page, and lags with this many arrays.
    if (prefetches) __builtin_prefetch(reinterpret_cast<const char*>(from) + kPrefetchBytes);
    return read_as<V>(from);
  }
  // Not memcpy, which may alias anything and would have the job's pointers read again.
  static SPS_INLINE void store(T* to, V x) {
    typedef T Unaligned __attribute__((vector_size(kVectorBytes), aligned(sizeof(T))));
    *reinterpret_cast<Unaligned*>(to) = x;
  }

  // Writes past the cache, which spares reading the old contents first. See `finish_streaming`.
  static SPS_INLINE void stream(T* to, V x) {
    if (reinterpret_cast<uintptr_t>(to) % kVectorBytes) return store(to, x);
#if defined(__AVX512F__)
    _mm512_stream_si512(reinterpret_cast<__m512i*>(to), (__m512i)x);
#elif defined(__AVX2__)
    _mm256_stream_si256(reinterpret_cast<__m256i*>(to), (__m256i)x);
#else
    store(to, x);
#endif
  }

  static SPS_INLINE V widen(const Stored* from) {
    if constexpr (kBrain) {
      return (V)(__builtin_convertvector(read_as<Bits16>(from), Bits32) << 16);
    } else if constexpr (kHalf) {
#if defined(__AVX512F__)
      return _mm512_cvtph_ps(read_as<__m256i>(from));
#elif defined(__AVX2__)
      return _mm256_cvtph_ps(read_as<__m128i>(from));
#else
      return each([&](int lane) { return static_cast<T>(from[lane]); });
#endif
    } else {
      return load(from);
    }
  }

  static SPS_INLINE void narrow(Stored* to, V x) {
    if constexpr (kBrain) {
      const Bits32 bits = (Bits32)x, nearest_even = (bits + 0x7fff + ((bits >> 16) & 1)) >> 16;
      const auto packed =
          __builtin_convertvector(x == x ? nearest_even : Bits32{} + 0x7fc0, Bits16);
      std::memcpy(static_cast<void*>(to), &packed, sizeof packed);
    } else if constexpr (kHalf) {
#if defined(__AVX512F__)
      _mm256_storeu_si256(reinterpret_cast<__m256i*>(to), _mm512_cvtps_ph(x, 0));
#elif defined(__AVX2__)
      _mm_storeu_si128(reinterpret_cast<__m128i*>(to), _mm256_cvtps_ph(x, 0));
#else
      for (int lane = 0; lane < kWidth; ++lane) to[lane] = static_cast<Stored>(T(x[lane]));
#endif
    } else {
      store(to, x);
    }
  }

  static SPS_INLINE V rounded(V x) {
    Stored narrowed[kWidth];
    narrow(narrowed, x);
    return widen(narrowed);
  }

  static SPS_INLINE V sqrt(V x) {
#if defined(__AVX512F__)
    if constexpr (sizeof(T) == 4)
      return _mm512_sqrt_ps(x);
    else
      return _mm512_sqrt_pd(x);
#elif defined(__AVX2__)
    if constexpr (sizeof(T) == 4)
      return _mm256_sqrt_ps(x);
    else
      return _mm256_sqrt_pd(x);
#else
    return each([&](int lane) { return std::sqrt(T(x[lane])); });
#endif
  }

  // Each lane takes the value of the lane whose number differs from its own in the bits of `flip`.
  template <int flip>
  static SPS_INLINE V swapped(V x) {
    return [&]<int... lane>(std::integer_sequence<int, lane...>) {
      return V{x[lane ^ flip]...};
    }(std::make_integer_sequence<int, kWidth>{});
  }

  // The mask of the lanes for which that is a later lane.
  template <int flip>
  static SPS_INLINE auto swaps_with_later() {
    return []<int... lane>(std::integer_sequence<int, lane...>) {
      return V{T(lane)...} < V{T(lane ^ flip)...};
    }(std::make_integer_sequence<int, kWidth>{});
  }

  // One bit for each lane in which a comparison holds.
  template <class Mask>
  static SPS_INLINE unsigned bits(Mask mask) {
#if defined(__AVX512F__)
    if constexpr (sizeof(T) == 4)
      return _mm512_movepi32_mask((__m512i)mask);
    else
      return _mm512_movepi64_mask((__m512i)mask);
#elif defined(__AVX2__)
    if constexpr (sizeof(T) == 4)
      return _mm256_movemask_ps((__m256)mask);
    else
      return _mm256_movemask_pd((__m256d)mask);
#else
    unsigned result = 0;
    for (int lane = 0; lane < kWidth; ++lane) result |= (mask[lane] & 1) << lane;
    return result;
#endif
  }

  static SPS_INLINE V by_slice(const T* table, const Slices& slices, int64_t i) {
    if (slices.labels) {
      return each([&](int lane) { return OneLane<Stored>::by_slice(table, slices, i + lane); });
    }
    if (slices.count == 1) return all(*table);
    Cursor cursor(slices, i);
    if (cursor.along + kWidth <= slices.run) return all(table[cursor.slice()]);
    if (cursor.crosses(kWidth)) return read_as<V>(table + cursor.slice());
    return each([&](int) {
      const T value = table[cursor.slice()];
      cursor.advance();
      return value;
    });
  }

  template <class Function>
  static SPS_INLINE V each(Function value_of) {
    T values[kWidth];
    for (int lane = 0; lane < kWidth; ++lane) values[lane] = value_of(lane);
    return read_as<V>(values);
  }
};

}  // namespace
}  // namespace torch_sps
