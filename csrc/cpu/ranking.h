// Ranks scores by sorting them, which suits a budget on slices: those are few.
#pragma once

#include <algorithm>
#include <span>
#include <vector>

#include "adamw/budget.h"
#include "adamw/plan.h"

namespace torch_sps {

// A score's key and its position among all of a budget's, which breaks ties.
template <class T>
using Rank = std::pair<Key<T>, int64_t>;

// Turns the scores of a budget's slices into the shares that they keep.
template <class Stored, class T>
void share_among_slices(const AdamWPlan<Stored>& plan, const Budget<T>& budget) {
  std::vector<Rank<T>> ranks;
  const auto each_slice = [&](const auto& visit) {
    int64_t position = 0;
    for (const auto& part : budget.parts) {
      const Operator<T>& op = plan.operators[part.op];
      for (T& score : std::span(op.squares, part.size)) visit(op, score, position++);
    }
  };
  each_slice([&](auto&, T score, int64_t at) { ranks.push_back({key_of(score), at}); });
  Rank<T> last{0, -1};
  if (budget.zeros > 0) {
    std::nth_element(ranks.begin(), ranks.begin() + budget.zeros - 1, ranks.end());
    last = ranks[budget.zeros - 1];
  }
  each_slice([&](const Operator<T>& op, T& score, int64_t at) {
    const bool goes = Rank<T>{key_of(score), at} <= last;
    score = share_kept<OneLane<T>>(score, score_of<T>(last.first) * op.taper, goes);
  });
}

}  // namespace torch_sps
