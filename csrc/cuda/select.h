// Finds the k lowest of many arrays of scores, exactly, and without telling the host.
//
// It is a radix selection on each score's bits, and then on its position, which breaks ties. For
// each digit, `Count` makes a histogram and `Choose` picks its bin. The atomic sums are of
// integers, so their order does not matter.
#pragma once

#include "adamw/taper.h"
#include "cuda/launch.h"

namespace torch_sps {

inline constexpr int kDigitBits = 11, kBins = 1 << kDigitBits;  // three passes for a float32

struct Digit {
  enum Word { kNone, kKey, kPosition } word;
  int shift;
};

// One budget's search, in the device's memory.
template <class T>
struct Selection {
  uint64_t key, position;  // of the last that goes, as far as its digits are known
  int64_t left;            // how many go of those that share these digits
  bool is_found;
  T former_threshold;
  unsigned long long counts[kBins];

  SPS_INLINE bool takes(T score, int64_t at) const {
    const uint64_t own = bits_of(score);
    return left > 0 && (own < key || (own == key && static_cast<uint64_t>(at) <= position));
  }
};

// One tensor's part in a selection. A score with its sign set does not compete.
template <class T>
struct Scores {
  T* values;
  int64_t size, first_position;
  Selection<T>* selection;
};

template <class Score>
struct Count {
  using T = unsigned;
  static constexpr int kShared = kBins, kResidentBlocks = 4;
  static constexpr int kScores = 64 * kThreads;  // for a block: many, beside its bins
  Scores<Score> scores;
  Digit digit;

  int64_t blocks() const { return divide_up(scores.size, kScores); }

  SPS_INLINE void run(const auto*, const auto& block) const {
    Selection<Score>& selection = *scores.selection;
    if (selection.is_found) return;
    const bool by_key = digit.word == Digit::kKey;
    const uint64_t key = selection.key, known = (by_key ? key : selection.position) >> digit.shift;
    const int64_t first = block.index * kScores, end = smaller(first + kScores, scores.size);
    block.each_thread([&](int thread) {
      for (int bin = thread; bin < kBins; bin += kThreads) block.cells[bin] = 0;
    });
    block.each_thread([&](int thread) {
      for (int64_t i = first + thread; i < end; i += kThreads) {
        const uint64_t own = bits_of(scores.values[i]);
        const uint64_t bin = ((by_key ? own : scores.first_position + i) >> digit.shift) ^ known;
        if (bin < kBins && (by_key || own == key)) block.add(block.cells + bin, 1u);
      }
    });
    block.each_thread([&](int thread) {
      for (int bin = thread; bin < kBins; bin += kThreads) {
        if (const unsigned long long own = block.cells[bin]) block.add(selection.counts + bin, own);
      }
    });
  }
};

// With no digit, it starts the selection.
template <class Score>
struct Choose {
  using T = int64_t;
  static constexpr int kShared = kThreads, kResidentBlocks = 1, kBinsEach = kBins / kThreads;
  Selection<Score>* selection;
  int64_t zeros;
  Score* threshold;  // which lasts from step to step, or null
  Digit digit;

  int64_t blocks() const { return 1; }

  SPS_INLINE void run(const auto*, const auto& block) const {
    if (digit.word != Digit::kNone) {
      if (selection->is_found) return;
      block.each_thread([&](int thread) {
        T total = 0;
        for (int k = 0; k < kBinsEach; ++k) total += selection->counts[thread * kBinsEach + k];
        block.cells[thread] = total;
      });
    }
    block.each_thread([&](int thread) {
      if (thread == 0) digit.word == Digit::kNone ? start() : choose(block.cells);
    });
    block.each_thread([&](int thread) {
      for (int bin = thread; bin < kBins; bin += kThreads) selection->counts[bin] = 0;
    });
  }

 private:
  SPS_INLINE void start() const {
    selection->key = selection->position = 0;
    selection->left = zeros, selection->is_found = zeros == 0;
    if (threshold) selection->former_threshold = *threshold * *threshold, *threshold = 0;
  }

  SPS_INLINE void choose(const T* totals) const {
    int64_t left = selection->left;
    uint64_t bin = 0;
    for (; left > *totals; bin += kBinsEach) left -= *totals++;
    while (left > static_cast<T>(selection->counts[bin])) left -= selection->counts[bin++];
    selection->left = left;
    if (digit.word == Digit::kPosition) {
      selection->position |= bin << digit.shift;
      return;
    }
    selection->key |= bin << digit.shift;
    if (digit.shift > 0) return;
    if (threshold) *threshold = std::sqrt(score_of<Score>(selection->key));
    if (left == static_cast<T>(selection->counts[bin])) {  // all its ties go
      selection->position = ~uint64_t{0}, selection->is_found = true;
    }
  }
};

}  // namespace torch_sps
