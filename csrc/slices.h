// Which slice each element of a tensor is in, found with no division instruction.
#pragma once

#include <cstdint>

#ifdef __CUDACC__
#define SPS_INLINE __host__ __device__ __forceinline__
#else
#define SPS_INLINE inline __attribute__((always_inline))
#endif

namespace torch_sps {

// A count that is often divided by. A GPU has no integer division and a CPU's is slow, so `n / d`
// multiplies by ⌈2^(63 + shift) / d⌉, which is exact for every n ≥ 0.
class Divisor {
 public:
  Divisor() = default;
  Divisor(int64_t value) : value_(value) {
    if (value <= 1) return;
    shift_ = 64 - __builtin_clzll(value - 1);
    reciprocal_ = static_cast<uint64_t>(((Wide{1} << (63 + shift_)) + value - 1) / value);
  }

  SPS_INLINE operator int64_t() const { return value_; }

  SPS_INLINE int64_t quotient(int64_t n) const {
    return static_cast<uint64_t>(Wide{2 * static_cast<uint64_t>(n)} * reciprocal_ >> 64) >> shift_;
  }

 private:
  using Wide = unsigned __int128;
  int64_t value_ = 1;
  uint64_t reciprocal_ = uint64_t{1} << 63;
  int shift_ = 0;
};

// How a tensor's memory divides into slices: as [count / kept, across, kept, run], where axes 1
// and 3 lie within a slice, or else by index groups.
struct Slices {
  int64_t count = 1;
  Divisor across, kept, run;
  const int64_t* labels = nullptr;   // each element's group, or -1
  const int64_t* offsets = nullptr;  // where each group starts in `members`
  const int64_t* members = nullptr;

  SPS_INLINE int64_t of(int64_t i) const;
};

// Follows the slice of consecutive elements.
struct Cursor {
  const Slices& slices;
  int64_t along, column, row, first;

  SPS_INLINE Cursor(const Slices& s, int64_t i) : slices(s) {
    const int64_t runs = s.run.quotient(i), rows = s.kept.quotient(runs);
    const int64_t outer = s.across.quotient(rows);
    along = i - runs * s.run, column = runs - rows * s.kept, row = rows - outer * s.across;
    first = outer * s.kept;
  }
  SPS_INLINE int64_t slice() const { return first + column; }
  // Whether the next `width` elements are in as many consecutive slices.
  SPS_INLINE bool crosses(int width) const {
    return slices.run == 1 && column + width <= slices.kept;
  }
  SPS_INLINE void advance() {
    if (++along < slices.run) return;
    along = 0;
    if (++column < slices.kept) return;
    column = 0;
    if (++row < slices.across) return;
    row = 0, first += slices.kept;
  }
};

SPS_INLINE int64_t Slices::of(int64_t i) const {
  if (labels) return labels[i];
  return count == 1 ? 0 : Cursor(*this, i).slice();
}

}  // namespace torch_sps
