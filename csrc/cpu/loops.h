// The loops over a range of one tensor, which exist once for each instruction set.
#pragma once

#include <torch/headeronly/util/BFloat16.h>
#include <torch/headeronly/util/Half.h>

#include <algorithm>

#include "adamw/element.h"
#include "adamw/runs.h"
#include "sps/element.h"

namespace torch_sps {

template <class Item>
SPS_INLINE void prefetch(const Item* array_or_null, int64_t i) {
  if (array_or_null) __builtin_prefetch(array_or_null + i);
  asm volatile("");  // or g++ drops calls to a function that does nothing else
}

template <class Job>
struct Range {
  const Job* job;
  const Operator<typename Job::T>* operators;  // the job's own
  int64_t begin, end;
  int64_t fetch_ahead = 512;  // in elements, how far ahead wide lanes ask for memory
  bool fetches_all = true;    // arrays, or else only the gradient and the second moment
};

template <class Job>
struct Loops {
  void (*sweep)(const Range<Job>&, Pass);
  // Combines the range's contributions into `partial`: an entry for each slice from `first` on.
  void (*reduce)(const Range<Job>&, Quantity, int operator_index, const Slices&, double* partial,
                 int64_t first);
};

inline constexpr int64_t kSiftedAtOnce = 4096;  // elements, whose scores fit on the stack

// Where a budget's threshold is expected to lie. By default nothing goes, and nothing is inside.
template <class T>
struct Bracket {
  T low = -1, guess = -1, high = -1;
};

// An entry whose score is strictly inside the bracket.
template <class T>
struct Candidate {
  T score;
  int32_t offset;  // in its piece
};

struct Sifted {
  int64_t below = 0, inside = 0;  // the bracket
};

// What the sweep under a budget needs for one tile, whose cells stay in the first cache.
template <class T>
struct Sieve {
  static constexpr int kRunCells = 1024;
  const Tiles& tiles;
  const Bracket<T> bracket;
  const T former_threshold;
  const T* places;  // of each cell in its run
  // Side by side, since the members of a run read beyond both ends of the middle two.
  alignas(64) T cells[4 * kRunCells];
  Candidate<T> candidates[kSiftedAtOnce];

  Sieve(const Tiles& tiles, Bracket<T> bracket, T former_threshold, const T* places)
      : tiles(tiles), bracket(bracket), former_threshold(former_threshold), places(places) {
    if (places) std::fill_n(cells, 4 * kRunCells, T(0));
  }
};

template <class Stored>
struct AdamWLoops : Loops<AdamWJob<Stored>> {
  // The sweep of one tile of a piece, by the guess at the threshold. It lists the candidates.
  using Sift = Sifted(const Range<AdamWJob<Stored>>&, Tiles::Tile, Sieve<Real<Stored>>&);
  Sift *sift_entries, *sift_runs;
};

template <class Stored>
struct LoopsFor : Loops<SpsJob<Stored>>, AdamWLoops<Stored> {};

struct LoopsByType : LoopsFor<float>,
                     LoopsFor<double>,
                     LoopsFor<torch::headeronly::BFloat16>,
                     LoopsFor<torch::headeronly::Half> {};

// setup.py gives each of loops_*.cpp its compiler flags.
extern const LoopsByType kBaselineLoops, kAvx2Loops, kAvx512Loops;

}  // namespace torch_sps
