// Sums and maxima by slice. With no atomics they have a fixed order, which depends on shapes alone,
// so replicas and resumed runs agree bit for bit.
#pragma once

#include <numeric>

#include "cuda/launch.h"

namespace torch_sps {

inline constexpr int kDepth = 16;  // values that a cell takes from memory
inline constexpr int kFanIn = 64;  // partial results that a thread folds

// Combines each of `runs` runs of `span` cells into one number.
template <class Device, class T>
SPS_INLINE void combine_runs(const Block<Device, T>& block, Quantity quantity, int runs, int span,
                             double* results) {
  int shift = 0;  // a team of about √span threads shares a run
  while (4 << 2 * shift <= span) ++shift;
  const int team = 1 << shift;
  const auto combined = [&](int first, int end, int stride) {
    T total = 0;
    for (int c = first; c < end; c += stride) total = combine(quantity, total, block.cells[c]);
    return total;
  };
  block.each_thread([&](int thread) {
    for (int id = thread; id < runs * team; id += kThreads) {
      const int start = (id >> shift) * span, own = start + (id & (team - 1));
      block.cells[own] = combined(own, start + span, team);
    }
  });
  block.each_thread([&](int thread) {
    for (int run = thread; run < runs; run += kThreads) {
      results[run] = combined(run * span, run * span + team, 1);
    }
  });
}

// How blocks share a tensor's slices, so that neighbouring threads read neighbouring memory however
// short a slice is.
//
// A block takes a *band* of slices that lie side by side. The band's memory is a series of
// *strips*, each contiguous: `span` elements of every slice. The block's cells hold `layers` strips
// at a time, and if the band is long, it is dealt out among several blocks, its `parts`.
struct Tiling {
  int band, span, layers;
  Divisor strip;           // band · span
  Divisor strips_per_run;  // more than one if a run is longer than a block has cells
  Divisor bands, parts;    // bands for each of the count / kept outer blocks of memory

  Tiling() = default;
  Tiling(const Slices& s, int width) {
    const int cells = kThreads * width;
    // Where strips stack, each is about one load of a warp; otherwise it fills the block.
    const int wanted = static_cast<int>(std::max<int64_t>(cells / s.across, 32 * width));
    span = static_cast<int>(smaller(s.run, cells));
    const int multiple = width / std::gcd(span, width);  // of slices, that makes whole packs
    band = std::max(wanted / span / multiple, 1) * multiple;
    band = static_cast<int>(smaller(s.kept, std::min(band, cells / span)));
    strip = band * span;
    strips_per_run = divide_up(s.run, span);
    layers = static_cast<int>(smaller(cells / strip, s.across));
    bands = divide_up(s.kept, band);
    parts = divide_up(s.across * strips_per_run, layers * kDepth);
  }
};

// A reduction's first stage: from one tensor to a few partial results for each slice.
template <class Job>
struct Gather {
  using T = typename Job::T;
  using V = typename PackLanes<T>::V;
  static constexpr int kWidth = Task<Job>::kWidth, kShared = kCells<T>, kResidentBlocks = 2;
  Task<Job> task;
  Quantity quantity;
  int operator_index;
  Slices slices;
  Tiling tiling;
  double* partials = nullptr;  // [parts, slices]

  Gather() = default;
  Gather(const Task<Job>& task, Quantity quantity, int operator_index, const Slices& s)
      : task(task), quantity(quantity), operator_index(operator_index), slices(s) {
    // Index groups are tiled as if they were rows of one length.
    if (s.labels) slices.kept = s.count, slices.run = divide_up(task.job.size, s.count);
    tiling = Tiling(slices, kWidth);
  }

  int64_t blocks() const { return slices.count / slices.kept * tiling.bands * tiling.parts; }

  SPS_INLINE void run(const Operator<T>* operators, const auto& block) const {
    const Share share = share_of(block.index);
    const int cells = tiling.layers * static_cast<int>(tiling.strip);
    // Either way a cell takes the same elements in the same order.
    if (comes_in_packs(share)) {
      block.each_thread([&](int thread) {
        if (thread * kWidth >= cells) return;
        V total = T(0);
        each_element(share, thread * kWidth, [&](int64_t i) {
          total = with(total, task.template at<PackLanes>(operators, i));
        });
        block.put(thread * kWidth, total);
      });
    } else {
      block.each_thread([&](int thread) {
        SPS_ROLLED
        for (int cell = thread; cell < cells; cell += kThreads) {
          block.cells[cell] = slices.labels ? take_members(operators, share, cell)
                                            : take_singly(operators, share, cell);
        }
      });
    }
    combine_layers(block);
    combine_runs(block, quantity, share.slices, tiling.span,
                 partials + share.part * slices.count + share.first_slice);
  }

 private:
  // What falls to one block.
  struct Share {
    int64_t part, first_slice, first_element;
    int slices;
  };

  template <class Number, class Element>
  SPS_INLINE Number with(Number total, const Element& element) const {
    return combine(quantity, total, element.contribution(quantity, operator_index));
  }

  SPS_INLINE Share share_of(int64_t block) const {
    const int64_t band = tiling.parts.quotient(block), outer = tiling.bands.quotient(band);
    const int64_t column = (band - outer * tiling.bands) * tiling.band;
    return {block - band * tiling.parts, outer * slices.kept + column,
            (outer * slices.across * slices.kept + column) * slices.run,
            static_cast<int>(smaller(tiling.band, slices.kept - column))};
  }

  SPS_INLINE bool comes_in_packs(const Share& share) const {
    const int64_t pitch = slices.across > 1 ? slices.kept * slices.run : 0;
    const int64_t lengths = tiling.strip | pitch | share.slices * slices.run;
    return !slices.labels && task.has_packs_from(share.first_element) && lengths % kWidth == 0;
  }

  template <class Visit>
  SPS_INLINE void each_element(const Share& share, int cell, Visit visit) const {
    const int64_t layer = tiling.strip.quotient(cell), place = cell - layer * tiling.strip;
    const int64_t strips = slices.across * tiling.strips_per_run;
    SPS_ROLLED
    for (int64_t n = share.part * tiling.layers + layer; n < strips;
         n += tiling.parts * tiling.layers) {
      const int64_t row = tiling.strips_per_run.quotient(n);
      const int64_t offset = (n - row * tiling.strips_per_run) * tiling.strip + place;
      if (offset < share.slices * slices.run) {
        visit(share.first_element + row * slices.kept * slices.run + offset);
      }
    }
  }

  SPS_INLINE T take_singly(const Operator<T>* operators, const Share& share, int cell) const {
    T total = 0;
    each_element(share, cell, [&](int64_t i) {
      total = with(total, task.template at<ThreadLane>(operators, i));
    });
    return total;
  }

  // One group may be far larger than the rest, so its cells add up in double precision.
  SPS_INLINE T take_members(const Operator<T>* operators, const Share& share, int cell) const {
    const int64_t slice = slices.run.quotient(cell), group = share.first_slice + slice;
    if (slice >= share.slices) return 0;
    const int64_t first =
        slices.offsets[group] + share.part * tiling.span + cell - slice * slices.run;
    double total = 0;
    SPS_ROLLED
    for (int64_t j = first; j < slices.offsets[group + 1]; j += tiling.parts * tiling.span) {
      total = with(total, task.template at<ThreadLane>(operators, slices.members[j]));
    }
    return static_cast<T>(total);
  }

  // Lays the upper half of the layers on the lower, until one is left.
  SPS_INLINE void combine_layers(const auto& block) const {
    const int strip = static_cast<int>(tiling.strip);
    for (int layers = tiling.layers; layers > 1; layers -= layers / 2) {
      block.each_thread([&](int thread) {
        const T* upper = block.cells + (layers - layers / 2) * strip;
        for (int cell = thread; cell < layers / 2 * strip; cell += kThreads) {
          block.cells[cell] = combine(quantity, block.cells[cell], upper[cell]);
        }
      });
    }
  }
};

// The later stages: folds `parts` rows of partial results into fewer, in place, and at last into
// the table. A thread writes only the first of the entries that it alone reads.
template <class T_>
struct Fold {
  using T = T_;
  static constexpr int kShared = 1, kResidentBlocks = 4;
  Quantity quantity;
  int64_t parts, count;
  double* partials;
  T* table;

  SPS_INLINE int64_t parts_left() const { return divide_up(parts, kFanIn); }
  int64_t blocks() const { return divide_up(parts_left() * count, kThreads); }

  SPS_INLINE void run(const Operator<T>*, const auto& block) const {
    block.each_thread([&](int thread) {
      const int64_t id = block.index * kThreads + thread, stride = parts_left() * count;
      if (id >= stride) return;
      double total = 0;
      for (int64_t j = id; j < parts * count; j += stride) {
        total = combine(quantity, total, partials[j]);
      }
      if (parts_left() > 1)
        partials[id] = total;
      else
        table[id] = static_cast<T>(total);
    });
  }
};

}  // namespace torch_sps
