// A step under budgets of zeros. It has been compiled and run on the host, but never on a GPU.
//
// Entries take two sweeps with a selection between them, during which the parameter holds t and the
// offset holds the score. So do runs while their ramp lasts, and after it one sweep. The scores of
// slices are a table, which the selection turns into the shares that the slices keep.
#pragma once

#include <bit>
#include <vector>

#include "adamw/budget.h"
#include "adamw/plan.h"
#include "cuda/select.h"

namespace torch_sps {

// A block takes one tile.
template <class Job>
struct TileSweep {
  using T = typename Job::T;
  static constexpr int kWidth = Task<Job>::kWidth, kShared = 3 * kCells<T>, kResidentBlocks = 2;
  // The cells hold t, the score, and what goes.
  static constexpr int kScore = kCells<T>, kGone = 2 * kCells<T>;
  Task<Job> task;
  Tiles tiles;
  Scores<T> scores;
  bool descends, settles;

  int64_t blocks() const { return tiles.count; }

  SPS_INLINE void run(const Operator<T>* operators, const auto& block) const {
    const Tiles::Tile tile = tiles.at(block.index);
    T* const cells = block.cells;
    each_element(operators, block, tile, [&]<class Lanes>(AdamWElement<Lanes> element, int cell) {
      using Entry = typename BudgetElement<Lanes>::Entry;
      const Entry entry = descends ? BudgetElement(element).template before_step<true>()
                                   : Entry{element.point(), Lanes::load(scores.values + element.i)};
      block.put(cell, entry.t), block.put(kScore + cell, entry.score);
    });
    each_cell<1>(block, tile, [&](int cell, int64_t i) {
      const T score = cells[kScore + cell];
      const bool goes = descends ? member(cell).loses(cells + kScore + cell)
                                 : scores.selection->takes(score, scores.first_position + i);
      const T marked = score_of<T>(key_of(score) | (goes ? 0 : ~kLargestKey<T>));
      cells[kGone + cell] = !settles ? marked : goes ? score : T(kStays);
    });
    if (settles) {
      const bool lags = operators[task.job.first_operator].kind == kEntries;
      each_cell<1>(block, tile, [&](int cell, int64_t) {  // the share takes the score's cell
        const T threshold =
            lags ? scores.selection->former_threshold : member(cell).highest(cells + kGone + cell);
        cells[kScore + cell] = share_kept<OneLane<T>>(
            magnitude(cells[kScore + cell]), threshold * operators[task.job.first_operator].taper,
            cells[kGone + cell] > T(kStays));
      });
    }
    each_element(operators, block, tile, [&]<class Lanes>(AdamWElement<Lanes> element, int cell) {
      const auto t = Lanes::load(cells + cell);
      if (settles) {
        BudgetElement(element).keep_share(t, Lanes::load(cells + kScore + cell));
      } else {
        BudgetElement(element).write(t, Lanes::load(cells + kGone + cell));
      }
    });
  }

 private:
  SPS_INLINE Member<OneLane<T>> member(int cell) const {
    return tiles.template member<OneLane<T>>(tiles.runs.place_of(cell, tiles.pitch));
  }

  template <int width>
  SPS_INLINE void each_cell(const auto& block, Tiles::Tile tile, const auto& visit) const {
    block.each_thread([&](int thread) {
      SPS_ROLLED
      for (int cell = thread * width; cell < tiles.strips * tiles.width; cell += kThreads * width) {
        const int64_t strip = tiles.width.quotient(cell), column = cell - strip * tiles.width;
        if (column < tile.length) visit(cell, tile.first + strip * tiles.row + column);
      }
    });
  }

  SPS_INLINE void each_element(const Operator<T>* operators, const auto& block, Tiles::Tile tile,
                               const auto& visit) const {
    const int64_t lengths = tile.length | (tiles.strips > 1 ? tiles.row | tiles.width : 0);
    if (task.has_packs_from(tile.first) && lengths % kWidth == 0) {
      each_cell<kWidth>(block, tile, [&](int cell, int64_t i) {
        visit(task.template at<PackLanes>(operators, i), cell);
      });
    } else {
      each_cell<1>(block, tile, [&](int cell, int64_t i) {
        visit(task.template at<ThreadLane>(operators, i), cell);
      });
    }
  }
};

// Turns the scores of slices into the shares that they keep.
template <class T_>
struct Shares {
  using T = T_;
  static constexpr int kShared = 1, kResidentBlocks = 4;
  Scores<T> scores;
  T taper;

  int64_t blocks() const { return divide_up(scores.size, kThreads); }

  SPS_INLINE void run(const auto*, const auto& block) const {
    block.each_thread([&](int thread) {
      const int64_t i = block.index * kThreads + thread;
      if (i >= scores.size) return;
      const T score = scores.values[i], threshold = score_of<T>(scores.selection->key) * taper;
      const bool goes = scores.selection->takes(score, scores.first_position + i);
      scores.values[i] = share_kept<OneLane<T>>(score, threshold, goes);
    });
  }
};

// Budgets that share their launches, whose number does not depend on the size of a tensor.
template <class Device, class Stored>
class GridBudgets {
 public:
  using Job = AdamWJob<Stored>;
  using T = Real<Stored>;

  // Those whose scores are known after this stage of the reductions.
  GridBudgets(AdamWPlan<Stored>& plan, int stage) : plan_(plan) {
    const auto is_due = [&](const Budget<T>& budget) { return budget.stage == stage; };
    const int64_t due = std::count_if(plan.budgets.begin(), plan.budgets.end(), is_due);
    if (due == 0) return;
    auto* memory = plan.template scratch<int64_t>(due * sizeof(Selection<T>) / sizeof(int64_t));
    auto* selection = reinterpret_cast<Selection<T>*>(memory);
    for (const Budget<T>& budget : plan.budgets) {
      if (is_due(budget)) add(budget, selection++);
    }
  }

  void run() {
    launch(sweeps_);
    select();
    launch(shares_);
    std::erase_if(sweeps_, [](const auto& sweep) { return sweep.settles; });
    for (auto& sweep : sweeps_) sweep.descends = false, sweep.settles = true;
    launch(sweeps_);
  }

 private:
  AdamWPlan<Stored>& plan_;
  std::vector<TileSweep<Job>> sweeps_;
  std::vector<Count<T>> counts_;
  std::vector<Choose<T>> choices_;
  std::vector<Shares<T>> shares_;
  uint64_t positions_ = 0;  // in the largest budget

  void add(const Budget<T>& budget, Selection<T>* selection) {
    if (!budget.takes_all_losers()) {
      choices_.push_back({selection, budget.zeros, budget.threshold, {Digit::kNone, 0}});
    }
    int64_t position = 0;
    for (const auto& part : budget.parts) {
      const Job& job = plan_.jobs[part.job];
      const Operator<T>& op = plan_.operators[part.op];
      const Scores<T> scores{op.kind == kSlices ? op.squares : op.dual, part.size, position,
                             selection};
      position += part.size;
      if (part.size == 0) continue;
      if (budget.zeros > 0 && !budget.takes_all_losers()) counts_.push_back({scores, {}});
      if (op.kind == kSlices) {
        shares_.push_back({scores, op.taper});
      } else {
        const Tiles tiles(budget.runs, job.size, kCells<T>, Task<Job>::kWidth);
        sweeps_.push_back(
            {{job, plan_.operators.data()}, tiles, scores, true, budget.takes_all_losers()});
      }
    }
    positions_ = std::max<uint64_t>(positions_, position);
  }

  void select() {
    launch(choices_);
    if (counts_.empty()) return;
    for (const auto word : {Digit::kKey, Digit::kPosition}) {
      const int bits = word == Digit::kKey ? 8 * sizeof(T) : std::bit_width(positions_);
      for (int shift = (bits - 1) / kDigitBits * kDigitBits; shift >= 0; shift -= kDigitBits) {
        for (auto& count : counts_) count.digit = {word, shift};
        for (auto& choice : choices_) choice.digit = {word, shift};
        launch(counts_), launch(choices_);
      }
    }
  }

  void launch(const auto& items) { launch_all<Device>(items, plan_.operators.data()); }
};

}  // namespace torch_sps
