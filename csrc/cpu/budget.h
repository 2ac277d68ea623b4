// A step under a budget on entries or runs: exactly so many zeros, in one pass over memory and with
// no copy.
//
// A sample of the scores brackets the threshold. The sweep settles every entry by a guess at it,
// and lists the few inside the bracket. The true threshold is found among those, and the ones on
// the wrong side are settled again. Should the bracket miss, all entries are ranked, slowly.
#pragma once

#include <array>
#include <bit>

#include "adamw/budget.h"
#include "adamw/plan.h"
#include "cpu/pieces.h"
#include "cpu/ranking.h"

namespace torch_sps {

// The run that one entry is in, for the few that are visited out of turn.
template <class Job>
class Run {
 public:
  using T = typename Job::T;
  const int own;  // the entry's place

  Run(const Single<Job>& element, const Runs& runs, bool descends)
      : own(runs.place_of(element.i, runs.stride)), element_(element), runs_(runs) {
    for (int place = 0; place < runs.m; ++place) {
      const BudgetElement member(at(place));
      const auto entry = descends ? member.template before_step<false>() : member.after_step();
      t_[place] = entry.t, scores_[place] = entry.score;
    }
  }

  Single<Job> at(int place) const {
    return {element_.job, element_.operators, element_.i + (place - own) * runs_.stride};
  }

  // A winner's is above all others.
  Key<T> key(int place) const {
    return member(place).loses(scores_ + place) ? key_of(scores_[place]) : kLargestKey<T>;
  }

  template <class Goes>
  void settle(T former_threshold, const Goes& goes) const {
    T gone[kLongestRun] = {};
    for (int place = 0; place < runs_.m; ++place)
      gone[place] = goes(place) ? scores_[place] : kStays;
    const T threshold =
        element_.operators->kind == kEntries ? former_threshold : member(0).highest(gone);
    for (int place = 0; place < runs_.m; ++place) {
      BudgetElement(at(place)).settle({t_[place], scores_[place]}, threshold,
                                      gone[place] != kStays);
    }
  }

 private:
  const Single<Job> element_;
  const Runs& runs_;
  T t_[kLongestRun], scores_[kLongestRun];

  Member<OneLane<T>> member(int place) const {
    return {runs_.n, static_cast<int>(runs_.m), 1, static_cast<T>(place)};
  }
};

template <class Stored>
class BudgetSweep {
 public:
  using Job = AdamWJob<Stored>;
  using T = Real<Stored>;

  BudgetSweep(const AdamWPlan<Stored>& plan, const Budget<T>& budget, const LoopsByType& loops)
      : budget_(budget), loops_(loops) {
    const int cells = budget.kind == kRuns ? Sieve<T>::kRunCells : kSiftedAtOnce;
    for (const auto& part : budget.parts) {
      if (part.size == 0) continue;
      const Tiles tiles(budget.runs, part.size, cells, kWidestLanes);
      pieces_.cut(plan, part.job, (kPiece + tiles.unit() - 1) / tiles.unit() * tiles.unit());
      tiles_.resize(pieces_.size(), tiles);
    }
    if (budget.threshold) former_threshold_ = *budget.threshold * *budget.threshold;
    if (budget.kind != kRuns || pieces_.empty()) return;
    for (int cell = 0; cell < cells; ++cell) {
      places_.push_back(budget.runs.place_of(cell, tiles_[0].pitch));
    }
  }

  void run() {
    [[maybe_unused]] const FlushDenormals flush;
    T highest = 0;  // score that goes
    if (budget_.zeros == 0) {
      sift({});
    } else if (budget_.takes_all_losers()) {
      sift({INFINITY, INFINITY, INFINITY});
    } else {
      const Bracket<T> bracket = sampled();
      const Sifted all = sift(bracket);
      const int64_t missing = budget_.zeros - all.below;
      // Dead weights may be more than enough. They score 0, and stay zero whether they go or not.
      const bool is_inside = missing <= all.inside && (missing > 0 || bracket.low == 0);
      highest = is_inside ? correct_candidates(bracket, missing) : correct_all();
    }
    if (budget_.threshold) *budget_.threshold = std::sqrt(highest);
  }

 private:
  using Key = torch_sps::Key<T>;
  using Rank = torch_sps::Rank<T>;

  struct Draw {
    Key key;
    bool is_zero;  // before this step
  };

  static constexpr int kWidestLanes = 64;
  static constexpr int kDigitBits = 7, kFewToSort = 8192;
  static constexpr double kDeviations = 4;  // the bracket misses about once in 15,000 steps

  const Budget<T>& budget_;
  const AdamWLoops<Stored>& loops_;
  Pieces<Job> pieces_;
  std::vector<Tiles> tiles_;  // by piece, as the next is
  std::vector<std::vector<Candidate<T>>> candidates_;
  std::vector<T> places_;
  T former_threshold_ = 0;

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
          if (descends) job.grad.for_each_array(fetch), fetch(job.exp_avg);
        });
      }
      entries_of(p, [&](int64_t offset, auto tag) { work(element_at(piece, offset), tag); });
    });
  }

  // One score from each stretch of `stride` entries. The size balances its cost with the
  // candidates'.
  std::vector<Draw> sample() const {
    const int64_t total = pieces_.elements(), stride = 1 + std::llround(8 * std::cbrt(total));
    std::vector<Draw> draws(total / stride);
    const auto drawn = [&](size_t p, const auto& visit) {
      const int64_t begin = pieces_[p].elements_before, end = pieces_[p].elements_through();
      for (int64_t draw = begin / stride; draw < std::ssize(draws) && draw * stride < end; ++draw) {
        const int64_t position = draw * stride + scrambled(budget_.count * total + draw) % stride;
        if (position >= begin && position < end) visit(position - begin, draw);
      }
    };
    at_scattered<true>(drawn, [&](const Single<Job>& element, int64_t draw) {
      const Run<Job> run(element, budget_.runs, true);
      draws[draw] = {std::min(run.key(run.own), key_of(T(INFINITY))), element.point() == 0};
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
      return score_of<T>(nth->key);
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
    for (const Draw draw : draws) changes += draw.is_zero != (score_of<T>(draw.key) <= guess);
    const double margin = margin_for(is_known ? changes : share * (1 - share) * size);
    return {quantile(middle - margin), guess, quantile(middle + margin)};
  }

  Sifted sift(const Bracket<T>& bracket) {
    std::vector<int64_t> below(pieces_.size());
    candidates_.resize(pieces_.size());
    pieces_.in_parallel([&](const Piece<Job>& piece, size_t p) {
      const Tiles& tiles = tiles_[p];
      const auto sift_tile = budget_.kind == kRuns ? loops_.sift_runs : loops_.sift_entries;
      Sieve<T> sieve(tiles, bracket, former_threshold_, places_.data());
      const int64_t first = tiles.before(piece.range.begin), end = tiles.before(piece.range.end);
      for (int64_t tile = first; tile < end; ++tile) {
        const Sifted result = sift_tile(piece.range, tiles.at(tile), sieve);
        const Candidate<T>* found = sieve.candidates;
        below[p] += result.below;
        if (candidates_[p].empty()) candidates_[p].reserve(result.inside * (end - first));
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
    at_scattered<false>(misjudged, [&](const Single<Job>& element, bool goes) {
      const Run<Job> run(element, budget_.runs, false);
      run.settle(former_threshold_,
                 [&](int place) { return place == run.own ? goes : run.at(place).point() == 0; });
    });
    return score_of<T>(last.first);
  }

  T correct_all() const {
    const auto each_run = [&](const Piece<Job>& piece, const auto& visit) {
      for (int64_t offset = 0; offset < piece.size(); ++offset) {
        const Single<Job> element = element_at(piece, offset);
        if (budget_.runs.place_of(element.i, budget_.runs.stride) > 0) continue;
        visit(Run<Job>(element, budget_.runs, false), offset);
      }
    };
    const int64_t m = budget_.runs.m, stride = budget_.runs.stride;
    const Rank last = nth_lowest(budget_.zeros, 0, kLargestKey<T>, [&](size_t p, auto visit) {
      each_run(pieces_[p], [&](const Run<Job>& run, int64_t offset) {
        for (int place = 0; place < m; ++place) visit(offset + place * stride, run.key(place));
      });
    });
    pieces_.in_parallel([&](const Piece<Job>& piece, size_t) {
      each_run(piece, [&](const Run<Job>& run, int64_t offset) {
        run.settle(former_threshold_, [&](int place) {
          return Rank{run.key(place), piece.elements_before + offset + place * stride} <= last;
        });
      });
    });
    return score_of<T>(last.first);
  }
};

}  // namespace torch_sps
