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
    for (const int job : budget.jobs) pieces_.cut(plan, job, kPiece);
  }

  void run() {
    [[maybe_unused]] const FlushDenormals flush;
    const Bracket<T> bracket = budget_.zeros > 0 ? sampled() : Bracket<T>{};
    const Sifted all = sift(bracket);
    const int64_t missing = budget_.zeros - all.below;
    if (budget_.zeros == 0) {
      *budget_.threshold = 0;
      return;
    }
    // Dead weights may be more than enough. They score 0, and stay zero whether they go or not.
    const bool is_inside = missing <= all.inside && (missing > 0 || bracket.low == 0);
    const T square = is_inside ? correct_candidates(bracket, missing) : correct_all();
    *budget_.threshold = std::sqrt(square);
  }

 private:
  // A score's bits, which are in the scores' order, with NaN last.
  using Key = std::conditional_t<sizeof(T) == 4, uint32_t, uint64_t>;
  // With its position among all the budget's entries, which breaks ties.
  using Rank = std::pair<Key, int64_t>;

  struct Draw {
    Key key;
    bool is_zero;  // before this step
  };

  static constexpr Key kLargestKey = ~Key{0} >> 1;
  static constexpr int kDigitBits = 7, kFewToSort = 8192;
  static constexpr double kDeviations = 4;  // the bracket misses about once in 15,000 steps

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

  static uint64_t scrambled(uint64_t x) {
    for (int turn = 0; turn < 2; ++turn) x = (x ^ x >> 31) * 0x9e3779b97f4a7c15;
    return x >> 16;
  }

  // Calls `work(element, tag)` on the few entries that `entries_of(p, visit)` names in each piece.
  // Each is far from the last, so the next piece's are fetched meanwhile.
  template <bool descends, class EntriesOf, class Work>
  void at_scattered(const EntriesOf& entries_of, const Work& work) const {
    pieces_.in_parallel([&](const Piece<Job>& piece, size_t p) {
      if (p + 1 < pieces_.size()) {
        const Range<Job>& next = pieces_[p + 1].range;
        entries_of(p + 1, [&](int64_t offset, auto) {
          const auto fetch = [&](const auto* array) { prefetch(array, next.begin + offset); };
          const Job& job = *next.job;
          fetch(job.param), fetch(job.z), fetch(next.operators->dual);
          fetch(job.exp_avg_sq), fetch(job.max_exp_avg_sq);
          if (descends) fetch(job.grad), fetch(job.exp_avg);
        });
      }
      entries_of(p, [&](int64_t offset, auto tag) { work(element_at(piece, offset), tag); });
    });
  }

  // One score from each run of `stride` entries. The size balances its cost with the candidates'.
  std::vector<Draw> sample() const {
    const int64_t total = pieces_.elements(), stride = 1 + std::llround(8 * std::cbrt(total));
    std::vector<Draw> draws(total / stride);
    const auto drawn = [&](size_t p, const auto& visit) {
      const int64_t begin = pieces_[p].elements_before, end = pieces_[p].elements_through();
      for (int64_t run = begin / stride; run < std::ssize(draws) && run * stride < end; ++run) {
        const int64_t position = run * stride + scrambled(budget_.count * total + run) % stride;
        if (position >= begin && position < end) visit(position - begin, run);
      }
    };
    at_scattered<true>(drawn, [&](const Single<Job>& element, int64_t run) {
      const T score = BudgetElement(element).before_step(element.moments()).score;
      draws[run] = {key_of(score), element.point() == 0};
    });
    return draws;
  }

  Bracket<T> sampled() const {
    std::vector<Draw> draws = sample();
    const double size = draws.size(), share = 1.0 * budget_.zeros / pieces_.elements();
    const auto margin_for = [](double variance) {
      return kDeviations * std::sqrt(variance + 4) + 3;
    };
    const auto quantile = [&](double rank) -> T {
      if (rank < 0) return 0;
      if (rank >= size) return INFINITY;
      const auto nth = draws.begin() + static_cast<int64_t>(rank);
      std::nth_element(draws.begin(), nth, draws.end(),
                       [](Draw a, Draw b) { return a.key < b.key; });
      return score_of(nth->key);
    };

    // The sample's surplus of zeros is known, and few entries change sides in a step, so only those
    // are left to chance. A surplus too large for chance means that the user wrote to the weights.
    const double former = budget_.former_share;
    double surplus = -former * size, changes = 0;
    for (const Draw draw : draws) surplus += draw.is_zero;
    const bool is_known =
        former > 0 && std::abs(surplus) < margin_for(former * (1 - former) * size);
    const double middle = share * size + (is_known ? surplus : 0);
    const T guess = quantile(middle);
    for (const Draw draw : draws) changes += draw.is_zero != (score_of(draw.key) <= guess);
    const double margin = margin_for(is_known ? changes : share * (1 - share) * size);
    return {quantile(middle - margin), guess, quantile(middle + margin)};
  }

  Sifted sift(const Bracket<T>& bracket) {
    std::vector<int64_t> below(pieces_.size());
    candidates_.resize(pieces_.size());
    pieces_.in_parallel([&](const Piece<Job>& piece, size_t p) {
      for (Range<Job> part = piece.range; part.begin < piece.range.end; part.begin = part.end) {
        part.end = std::min(part.begin + kSiftedAtOnce, piece.range.end);
        Candidate<T> found[kSiftedAtOnce];
        const Sifted result = loops_.sift(part, bracket, part.begin - piece.range.begin, found);
        below[p] += result.below;
        if (candidates_[p].empty()) candidates_[p].reserve(result.inside * kPiece / kSiftedAtOnce);
        candidates_[p].insert(candidates_[p].end(), found, found + result.inside);
      }
    });
    Sifted all;
    for (size_t p = 0; p < pieces_.size(); ++p) {
      all.below += below[p], all.inside += candidates_[p].size();
    }
    return all;
  }

  // The n-th lowest, digit by digit, of the entries with keys from `low` to `high` that
  // `scores_of(p, visit)` names in each piece.
  template <class ScoresOf>
  Rank nth_lowest(int64_t n, Key low, Key high, const ScoresOf& scores_of) const {
    std::vector<std::array<int32_t, 1 << kDigitBits>> counts(pieces_.size());
    Key digit;
    int64_t left;
    do {
      const Key span = high - low;
      const int shift = std::max(0, static_cast<int>(std::bit_width(span)) - kDigitBits);
      pieces_.in_parallel([&](const Piece<Job>&, size_t p) {
        counts[p] = {};
        scores_of(p, [&](int64_t, Key key) {
          if (key - low <= span) ++counts[p][(key - low) >> shift];
        });
      });
      std::array<int64_t, 1 << kDigitBits> totals{};
      for (const auto& own : counts) {
        for (size_t each = 0; each < own.size(); ++each) totals[each] += own[each];
      }
      for (digit = 0; n > totals[digit]; ++digit) n -= totals[digit];
      low += digit << shift, left = totals[digit];
      high = std::min<Key>(high, low + (Key{1} << shift) - 1);
    } while (low < high && left > kFewToSort);

    // Ties may be many, but they are in order, so one piece has the n-th.
    size_t first = 0;
    while (low == high && n > counts[first][digit]) n -= counts[first++][digit];
    std::vector<int64_t> starts(pieces_.size() + 1);
    for (size_t p = first; p < pieces_.size(); ++p) {
      starts[p + 1] = starts[p] + (low < high || p == first ? counts[p][digit] : 0);
    }
    std::vector<Rank> few(starts.back());
    pieces_.in_parallel([&](const Piece<Job>& piece, size_t p) {
      if (starts[p] == starts[p + 1]) return;
      Rank* next = &few[starts[p]];
      scores_of(p, [&](int64_t offset, Key key) {
        if (key - low <= high - low) *next++ = {key, piece.elements_before + offset};
      });
    });
    std::nth_element(few.begin(), few.begin() + n - 1, few.end());
    return few[n - 1];
  }

  // Each of these two returns the highest score that goes.
  T correct_candidates(const Bracket<T>& bracket, int64_t missing) {
    const auto scores_of = [&](size_t p, auto visit) {
      for (const Candidate<T>& each : candidates_[p]) visit(each.offset, key_of(each.score));
    };
    const Key low = key_of(bracket.low), high = key_of(bracket.high);
    const Rank last = missing > 0 ? nth_lowest(missing, low, high, scores_of) : Rank{0, 0};
    pieces_.in_parallel([&](const Piece<Job>& piece, size_t p) {
      const int64_t last_tie = last.second - piece.elements_before;
      size_t kept = 0;
      for (const Candidate<T> each : candidates_[p]) {  // with no branch to foresee
        const bool goes = key_of(each.score) < last.first + (each.offset <= last_tie);
        candidates_[p][kept] = each;
        kept += goes != (each.score <= bracket.guess);
      }
      candidates_[p].resize(kept);
    });
    const auto misjudged = [&](size_t p, const auto& visit) {
      for (const auto& each : candidates_[p]) visit(each.offset, each.score > bracket.guess);
    };
    at_scattered<false>(misjudged, [](const Single<Job>& element, bool goes) {
      const BudgetElement entry(element);
      entry.settle(entry.after_step(), goes);
    });
    return score_of(last.first);
  }

  T correct_all() const {
    const Rank last = nth_lowest(budget_.zeros, 0, kLargestKey, [&](size_t p, auto visit) {
      for (int64_t offset = 0; offset < pieces_[p].size(); ++offset) {
        visit(offset, key_of(BudgetElement(element_at(pieces_[p], offset)).after_step().score));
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
