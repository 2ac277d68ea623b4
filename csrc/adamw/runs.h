// At most n non-zeros in each run of m entries. A run's m − n lowest scores are its *losers*.
//
// The members of a run must see each other's scores. So a back end takes a *tile* of whole runs at
// a time, and puts its scores in a buffer of *cells*: on the stack, or in shared memory.
#pragma once

#include "elements.h"

namespace torch_sps {

inline constexpr int kLongestRun = 64;  // each member is compared with all the others
inline constexpr double kStays = -1;    // below every score

// A tensor's memory as [any number, m, stride]. By default each entry is a run, and a loser.
struct Runs {
  int n = 0;
  Divisor m, stride;

  SPS_INLINE int place_of(int64_t i, const Divisor& pitch) const {
    const int64_t row = pitch.quotient(i);
    return static_cast<int>(row - m.quotient(row) * m);
  }
};

// These two are given `others(visit)`, which calls `visit(value, is_later)` for each other member
// of an entry's run. Among equal scores the earlier loses.
template <class Lanes, class V = typename Lanes::V, class T = typename Lanes::T>
SPS_INLINE auto loses(V score, int losers, const auto& others) {
  V zero = Lanes::all(0), one = Lanes::all(1), lower = zero;
  others([&](V other, auto is_later) {
    lower += select(is_later, select(other < score, one, zero), select(other <= score, one, zero));
  });
  return lower < T(losers);
}

// The run's threshold, from the scores that go, with `kStays` for the others.
template <class V>
SPS_INLINE V highest(V gone, const auto& others) {
  others([&](V other, auto) { gone = larger(gone, other); });
  return gone;
}

// An entry whose run is in cells. `own` points to its cell, and for wide lanes the cells must be
// readable for a run's length beyond each end.
template <class Lanes>
struct Member {
  using T = typename Lanes::T;
  using V = typename Lanes::V;
  int n, m, pitch;
  V place;  // in the run, from 0

  SPS_INLINE auto loses(const T* own) const {
    return torch_sps::loses<Lanes>(Lanes::load(own), m - n, others(own));
  }

  SPS_INLINE V highest(const T* own) const {
    return torch_sps::highest(Lanes::load(own), others(own));
  }

 private:
  SPS_INLINE auto others(const T* own) const {
    return [this, own](const auto& visit) {
      for (int shift = 1; shift < m; ++shift) {
        auto is_later = place < T(m - shift);
        const int ahead = shift * pitch, behind = (shift - m) * pitch;
        if constexpr (std::is_same_v<V, T>) {
          visit(own[is_later ? ahead : behind], is_later);
        } else {
          visit(select(is_later, Lanes::load(own + ahead), Lanes::load(own + behind)), is_later);
        }
      }
    };
  }
};

// A tile is one contiguous *strip* if that can hold whole runs, and otherwise one strip for each
// member. Strips are `stride` apart in memory, and `width` apart in the cells.
struct Tiles {
  Runs runs;
  int strips;
  Divisor width, pitch;  // the second is the distance in cells between members of a run
  int64_t row;           // the contiguous elements that are cut into strips,
  Divisor across;        // so many times
  int64_t count;

  struct Tile {
    int64_t first;
    int length;  // of each strip
  };

  Tiles() = default;
  // Where it can, it makes the width a multiple of `pack`.
  Tiles(const Runs& runs, int64_t size, int cells, int pack) : runs(runs) {
    const bool is_contiguous = runs.m * runs.stride <= cells;
    strips = is_contiguous ? 1 : static_cast<int>(runs.m);
    const int64_t unit = is_contiguous ? runs.m * runs.stride : 1, units = cells / strips / unit;
    width = unit * (units < pack ? units : units - units % pack);
    pitch = is_contiguous ? runs.stride : width;
    row = is_contiguous ? size : int64_t{runs.stride};
    across = (row + width - 1) / width;
    count = size ? size / (strips * row) * across : 0;
  }

  SPS_INLINE Tile at(int64_t index) const {
    const int64_t outer = across.quotient(index), column = (index - outer * across) * width;
    const int64_t length = row - column < width ? row - column : int64_t{width};
    return {outer * strips * row + column, static_cast<int>(length)};
  }

  template <class Lanes>
  SPS_INLINE Member<Lanes> member(typename Lanes::V place) const {
    return {runs.n, static_cast<int>(runs.m), static_cast<int>(pitch), place};
  }

  // A multiple of this many elements cuts no tile, and the tiles before it are so many.
  int64_t unit() const { return strips == 1 ? int64_t{width} : strips * row; }
  int64_t before(int64_t i) const {
    return (i + unit() - 1) / unit() * (strips == 1 ? 1 : +across);
  }
};

}  // namespace torch_sps
