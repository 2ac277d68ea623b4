// A step under a budget: exactly so many zeros, in one pass over memory and with no copy.
//
// A sample of the scores brackets the threshold. The sweep settles every entry by a guess at it,
// and lists the few inside the bracket. The true threshold is found among those, and the ones on
// the wrong side are settled again. Should the bracket miss, all entries are ranked, slowly.
#pragma once

#include <array>
#include <bit>
#include <cstring>

#include "adamw/budget.h"
#include "adamw/plan.h"
#include "cpu/pieces.h"

namespace torch_sps {

template <class Stored>
class BudgetSweep {
 public:
  using Job = AdamWJob<Stored>;
  using T = Real<Stored>;

  BudgetSweep(const AdamWPlan<Stored>& plan, const Budget<T>& budget, const LoopsByType& loops)
      : budget_(budget), loops_(loops) {
    for (const int job : budget.jobs) pieces_.cut(plan, job, kSiftedPiece);
  }

  void run() {
    [[maybe_unused]] const FlushDenormals flush;
    // Without a dual, an entry that went by the guess could not be brought back.
    const bool may_guess = std::all_of(pieces_.begin(), pieces_.end(), has_dual);
    const Bracket<T> bracket = budget_.zeros > 0 && may_guess ? sampled() : Bracket<T>{};
    const Sifted all = sift(bracket);
    const int64_t missing = budget_.zeros - all.below;
    if (budget_.zeros == 0) {
      *budget_.threshold = 0;
      return;
    }
    const bool is_inside = missing > 0 && missing <= all.inside;
    const T threshold = is_inside ? correct_candidates(bracket, missing) : correct_all();
    if (std::any_of(pieces_.begin(), pieces_.end(), has_dual)) *budget_.threshold = threshold;
  }

 private:
  // A score's bits, which are in the scores' order, with NaN last.
  using Key = std::conditional_t<sizeof(T) == 4, uint32_t, uint64_t>;
  // With its position among all the budget's entries, which breaks ties.
  using Rank = std::pair<Key, int64_t>;

  static constexpr Key kLargestKey = ~Key{0} >> 1;
  static constexpr int kDigitBits = 11;
  static constexpr double kDeviations = 4;  // the bracket misses less than once in 15,000 steps

  const Budget<T>& budget_;
  const AdamWLoops<Stored>& loops_;
  Pieces<Job> pieces_;
  std::vector<std::vector<Candidate<T>>> candidates_;  // by piece

  static Key key_of(T score) {
    Key bits;
    std::memcpy(&bits, &score, sizeof bits);
    return bits & kLargestKey;
  }

  static T score_of(Key key) {
    T score;
    std::memcpy(&score, &key, sizeof score);
    return score;
  }

  static Single<Job> element_at(const Piece<Job>& piece, int64_t offset) {
    return {*piece.range.job, piece.range.operators, piece.range.begin + offset};
  }

  static bool has_dual(const Piece<Job>& piece) { return piece.range.operators->tau > 0; }

  static uint64_t scrambled(uint64_t x) {
    for (int turn = 0; turn < 2; ++turn) x = (x ^ x >> 31) * 0x9e3779b97f4a7c15;
    return x >> 16;
  }

  // Calls `work(element, tag)` on the few entries that `entries_of(p, visit)` names in each piece.
  // Each is far from the last, so the next piece's are fetched meanwhile.
  template <class EntriesOf, class Work>
  void at_scattered(const EntriesOf& entries_of, const Work& work) const {
    pieces_.in_parallel([&](const Piece<Job>& piece, size_t p) {
      if (p + 1 < pieces_.size()) {
        const Range<Job>& next = pieces_[p + 1].range;
        entries_of(p + 1, [&](int64_t offset, auto) {
          const auto fetch = [&](const auto* array) { prefetch(array, next.begin + offset); };
          next.job->for_each_array(fetch), fetch(next.operators->dual);
        });
      }
      entries_of(p, [&](int64_t offset, auto tag) { work(element_at(piece, offset), tag); });
    });
  }

  // One score from each run of `stride` entries. The size balances its cost with the candidates'.
  std::vector<Key> sample() const {
    const int64_t total = pieces_.elements(), stride = 1 + std::llround(3 * std::cbrt(total));
    std::vector<Key> keys(total / stride);
    const auto drawn = [&](size_t p, const auto& visit) {
      const int64_t begin = pieces_[p].elements_before, end = pieces_[p].elements_through();
      for (int64_t run = begin / stride; run < std::ssize(keys) && run * stride < end; ++run) {
        const int64_t position = run * stride + scrambled(budget_.count * total + run) % stride;
        if (position >= begin && position < end) visit(position - begin, run);
      }
    };
    at_scattered(drawn, [&](const Single<Job>& element, int64_t run) {
      keys[run] = key_of(BudgetElement(element).before_step(element.moments()).score);
    });
    return keys;
  }

  Bracket<T> sampled() const {
    std::vector<Key> keys = sample();
    const double share = static_cast<double>(budget_.zeros) / pieces_.elements();
    const double middle = share * keys.size();
    const double margin = kDeviations * std::sqrt(middle * (1 - share)) + 3;
    auto sorted_until = keys.begin();
    const auto quantile = [&](double rank) -> T {  // for ranks that do not decrease
      if (rank < 0) return -1;
      if (rank >= keys.size()) return INFINITY;
      const auto nth = keys.begin() + static_cast<int64_t>(rank);
      std::nth_element(sorted_until, nth, keys.end());
      return score_of(*(sorted_until = nth));
    };
    return {quantile(middle - margin), quantile(middle), quantile(middle + margin)};
  }

  Sifted sift(const Bracket<T>& bracket) {
    std::vector<Sifted> results(pieces_.size());
    candidates_.resize(pieces_.size());
    pieces_.in_parallel([&](const Piece<Job>& piece, size_t p) {
      Candidate<T> found[kSiftedPiece];
      results[p] = loops_.sift(piece.range, bracket, found);
      candidates_[p].assign(found, found + results[p].inside);
    });
    Sifted all;
    for (size_t p = 0; p < pieces_.size(); ++p) {
      all.below += results[p].below, all.inside += results[p].inside;
    }
    return all;
  }

  // The n-th lowest of what `for_each(visit)` visits in order of position, digit by digit.
  template <class ForEach>
  static Rank nth_lowest(int64_t n, Key low, Key high, const ForEach& for_each) {
    while (low < high) {
      const Key span = high - low;
      const int shift = std::max(0, static_cast<int>(std::bit_width(span)) - kDigitBits);
      std::array<int64_t, 1 << kDigitBits> counts{};
      for_each([&](Key key, int64_t) {
        if (key - low <= span) ++counts[(key - low) >> shift];
      });
      Key digit = 0;
      while (n > counts[digit]) n -= counts[digit++];
      low += digit << shift;
      high = std::min<Key>(high, low + (Key{1} << shift) - 1);
    }
    Rank result{low, 0};
    for_each([&](Key key, int64_t position) {
      if (key == low && --n == 0) result.second = position;
    });
    return result;
  }

  // Each of these two returns the threshold.
  T correct_candidates(const Bracket<T>& bracket, int64_t missing) {
    const Key low = bracket.low < 0 ? 0 : key_of(bracket.low);
    const Rank last = nth_lowest(missing, low, key_of(bracket.high), [&](const auto& visit) {
      for (size_t p = 0; p < pieces_.size(); ++p) {
        for (const Candidate<T>& each : candidates_[p]) {
          visit(key_of(each.score), pieces_[p].elements_before + each.offset);
        }
      }
    });
    pieces_.in_parallel([&](const Piece<Job>& piece, size_t p) {
      std::erase_if(candidates_[p], [&](const Candidate<T>& each) {
        const bool goes = Rank{key_of(each.score), piece.elements_before + each.offset} <= last;
        return goes == (each.score <= bracket.guess);
      });
    });
    const auto misjudged = [&](size_t p, const auto& visit) {
      for (const auto& each : candidates_[p]) visit(each.offset, each.score > bracket.guess);
    };
    at_scattered(misjudged, [](const Single<Job>& element, bool goes) {
      const BudgetElement entry(element);
      entry.settle(entry.after_step(), goes);
    });
    return score_of(last.first);
  }

  T correct_all() const {
    const Rank last = nth_lowest(budget_.zeros, 0, kLargestKey, [&](const auto& visit) {
      for (const Piece<Job>& piece : pieces_) {
        for (int64_t offset = 0; offset < piece.size(); ++offset) {
          const T score = BudgetElement(element_at(piece, offset)).after_step().score;
          visit(key_of(score), piece.elements_before + offset);
        }
      }
    });
    pieces_.in_parallel([&](const Piece<Job>& piece, size_t) {
      for (int64_t offset = 0; offset < piece.size(); ++offset) {
        const BudgetElement element(element_at(piece, offset));
        const auto entry = element.after_step();
        element.settle(entry, Rank{key_of(entry.score), piece.elements_before + offset} <= last);
      }
    });
    return score_of(last.first);
  }
};

}  // namespace torch_sps
