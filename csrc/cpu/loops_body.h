// The bodies of the loops in loops.h. `flatten` inlines every callee, so that no function built
// for a newer instruction set is left for the linker to share with an older one.
#pragma once

#include <numeric>

#include "adamw/budget.h"
#include "cpu/lanes.h"
#include "cpu/loops.h"
#include "cpu/twice.h"

// For the body of a loop: g++'s `flatten` leaves some long lambdas as calls, at twice the cost.
#define SPS_BODY __attribute__((always_inline))

namespace torch_sps {
namespace {

template <class Job>
using LanesOf = ManyLanes<typename Job::Stored>;

// ProxAdamW's operators act in turn, which makes one long chain of an element's arithmetic.
template <class Stored>
using WideLanes = Twice<Twice<ManyLanes<Stored, false>>>;

template <class V>
constexpr bool kIsSingle = std::is_arithmetic_v<V>;

template <class Job>
constexpr bool kIsSps = std::is_same_v<Job, SpsJob<typename Job::Stored>>;

// Asks for the cache lines of `width` elements, some way beyond element i.
template <int width, class Job>
SPS_INLINE void fetch(const Range<Job>& range, int64_t i) {
  const auto ask = [first = i + range.fetch_ahead](const auto* array) {
    for (int at = 0; array && at < width; at += 64 / sizeof *array) prefetch(array, first + at);
  };
  if (!range.fetches_all) return range.job->grad.for_each_array(ask), ask(range.job->exp_avg_sq);
  range.job->for_each_array(ask);
  for (int k = 0; k < range.job->operator_count; ++k) range.operators[k].for_each_array(ask);
}

// How many elements in a row stay in one slice of every operator; 0 if none works by slices.
template <class Job>
SPS_INLINE int64_t common_run(const Range<Job>& range) {
  int64_t run = 0;
  for (int k = 0; k < range.job->operator_count; ++k) {
    const auto& op = range.operators[k];
    if (op.kind >= kSlices) run = std::gcd(run, op.slices.labels ? 1 : int64_t{op.slices.run});
  }
  return run;
}

// Visits [begin, end) by the widest lanes that fit. All lanes round alike, so the result does not
// depend on where a range is cut.
template <bool may_widen = true, class Job, class Visit>
SPS_INLINE void walk(const Range<Job>& range, int64_t begin, int64_t end, Visit visit) {
  using Many = typename Job::template Element<LanesOf<Job>>;
  using Wide = WideLanes<typename Job::Stored>;
  constexpr int width = LanesOf<Job>::kWidth;
  // No store can alias a copy, so its numbers stay in registers. Wide lanes have none to spare.
  constexpr bool widens = may_widen && !kIsSps<Job>;
  const std::conditional_t<widens, const Job&, Job> job = *range.job;
  const auto* operators = range.operators;
  bool holds_bound = false;
  for (int k = 0; begin == 0 && k < job.operator_count; ++k)
    holds_bound |= operators[k].holds_bound;
  const int64_t run = widens ? common_run(range) : 1;
  const bool by_runs = run >= Wide::kWidth;

  for (int64_t i = begin, stop = by_runs ? begin - begin % run : end; i < end;) {
    if (i >= stop) stop = stop + run < end ? stop + run : end;
    if (i > 0 || !holds_bound) {
      if constexpr (widens) {
        for (; (run == 0 || by_runs) && i + Wide::kWidth <= stop; i += Wide::kWidth) {
          fetch<Wide::kWidth>(range, i);
          visit(AdamWElement<Wide>{job, operators, i});
        }
      }
      for (; i + width <= stop; i += width) visit(Many{job, operators, i});
    }
    if (i < stop) visit(Single<Job>{job, operators, i++});
  }
}

// The sum or the maximum of numbers and vectors.
template <Quantity quantity, class Lanes>
struct Total {
  double singles = 0;
  typename Lanes::V lanes{};

  SPS_INLINE void add(typename Lanes::T value) { singles = combine(quantity, singles, value); }
  SPS_INLINE void add(typename Lanes::V value) { lanes = combine(quantity, lanes, value); }
  template <class Half>
  SPS_INLINE void add(Two<Half> value) {
    add(combine(quantity, value.low, value.high));
  }

  SPS_INLINE double result() const {
    double total = singles;
    for (int lane = 0; lane < Lanes::kWidth; ++lane) total = combine(quantity, total, lanes[lane]);
    return total;
  }
};

// SPS's usual case, a few elementwise operators with scalar options, restated in constants. The
// compiler then keeps them in registers, and the shorter loop has more loads in flight.
template <int count, class Stored>
SPS_INLINE bool update_if_simple(const Range<SpsJob<Stored>>& range, int64_t end) {
  using Lanes = ManyLanes<Stored>;
  const SpsJob<Stored> job = *range.job;
  if (job.operator_count != count || job.tau_each || job.tau_by_slice || !job.grad.alike)
    return false;
  Operator<Real<Stored>> operators[count];
  for (int k = 0; k < count; ++k) {
    const auto& op = operators[k] = range.operators[k];
    if (op.kind >= kNorm || op.a_each || op.b_each) return false;
  }
  const auto loop = [&] {
    for (int64_t i = range.begin; i < end; i += Lanes::kWidth) {
      SpsElement<Lanes>{job, operators, i}.update();
    }
  };
  // The first copy of the loop is compiled with no trace of the three.
  if (!job.exp_avg && !job.average && !job.looks_again)
    loop();
  else
    loop();
  return true;
}

template <class Stored>
__attribute__((flatten)) void sweep_sps(const Range<SpsJob<Stored>>& range, Pass pass) {
  if (pass == kLookAhead) {
    walk(range, range.begin, range.end, [](auto element) SPS_BODY { element.look_ahead(); });
    return finish_streaming();
  }
  const int64_t end = range.end - (range.end - range.begin) % ManyLanes<Stored>::kWidth;
  const bool done = update_if_simple<1>(range, end) || update_if_simple<2>(range, end) ||
                    update_if_simple<3>(range, end);
  walk(range, done ? end : range.begin, range.end, [](auto element) SPS_BODY { element.update(); });
}

template <class Stored>
__attribute__((flatten)) void sweep_adamw(const Range<AdamWJob<Stored>>& range, Pass) {
  walk(range, range.begin, range.end, [](auto element) SPS_BODY { element.update(); });
}

// Lists the candidates of a strip. Where they are cannot be foreseen, so it takes no branch.
template <class Stored, class T = Real<Stored>>
class Lister {
 public:
  SPS_INLINE Lister(Sieve<T>& sieve, Sifted& result) : sieve_(sieve), result_(result) {}

  template <class Lanes>
  SPS_INLINE void see(typename Lanes::V score, int cell) {
    const uint64_t below = Lanes::bits(score <= sieve_.bracket.low);
    result_.below += __builtin_popcountll(below);
    *last_ = {Lanes::bits(score < sieve_.bracket.high) & ~below, cell};
    last_ += last_->inside != 0;
  }

  // `scores` is by cell, and an entry's offset in its piece is its cell plus `shift`.
  SPS_INLINE void list(const T* scores, int64_t shift) {
    for (Block* block = blocks_; block < last_; block += block->inside == 0) {
      const int cell = block->first + __builtin_ctzll(block->inside);
      sieve_.candidates[result_.inside++] = {scores[cell], static_cast<int32_t>(shift + cell)};
      block->inside &= block->inside - 1;
    }
  }

 private:
  static constexpr int kWidth = WideLanes<Stored>::kWidth;
  Sieve<T>& sieve_;
  Sifted& result_;
  struct Block {
    uint64_t inside;  // a bit for each entry
    int first;
  } blocks_[kSiftedAtOnce / kWidth + kWidth], *last_ = blocks_;
};

template <class Stored, class T = Real<Stored>>
__attribute__((flatten)) Sifted sift_entries(const Range<AdamWJob<Stored>>& piece, Tiles::Tile tile,
                                             Sieve<T>& sieve) {
  static_assert(sizeof sieve.cells >= kSiftedAtOnce * sizeof(T));
  const T guess = sieve.bracket.guess, threshold = sieve.former_threshold;
  Sifted result;
  Lister<Stored> lister(sieve, result);
  walk(piece, tile.first, tile.first + tile.length, [&]<class Lanes>(AdamWElement<Lanes> element) {
    const BudgetElement budget(element);
    const int cell = static_cast<int>(element.i - tile.first);
    auto entry = budget.template before_step<true>();
    budget.settle(entry, Lanes::all(threshold), entry.score <= guess);
    Lanes::store(sieve.cells + cell, entry.score);
    lister.template see<Lanes>(entry.score, cell);
  });
  lister.list(sieve.cells, tile.first - piece.begin);
  return result;
}

// Under runs only the losers compete, and the winners stand in as NaN. Here each run lies within a
// vector, as those of 2:4 do, and the tile is whole wide lanes.
template <int m, class Stored, class T = Real<Stored>>
SPS_INLINE Sifted sift_in_vectors(const Range<AdamWJob<Stored>>& piece, Tiles::Tile tile,
                                  Sieve<T>& sieve) {
  using Lanes = WideLanes<Stored>;
  const auto others = [](const typename Lanes::V& own) {
    return [&own](const auto& visit) {
      [&]<int... k>(std::integer_sequence<int, k...>) {
        (visit(Lanes::template swapped<k + 1>(own), Lanes::template swaps_with_later<k + 1>()),
         ...);
      }(std::make_integer_sequence<int, m - 1>{});
    };
  };
  const T guess = sieve.bracket.guess;
  const int losers = m - sieve.tiles.runs.n;
  Sifted result;
  Lister<Stored> lister(sieve, result);
  for (int cell = 0; cell < tile.length; cell += Lanes::kWidth) {
    fetch<Lanes::kWidth>(piece, tile.first + cell);
    const BudgetElement budget(AdamWElement<Lanes>{*piece.job, piece.operators, tile.first + cell});
    auto entry = budget.template before_step<true>();
    auto is_loser = loses<Lanes>(entry.score, losers, others(entry.score));
    auto loser = select(is_loser, entry.score, Lanes::all(NAN));
    auto gone = select(loser <= guess, loser, Lanes::all(kStays));
    budget.settle(entry, highest(gone, others(gone)), gone > T(kStays));
    if (sieve.bracket.low == INFINITY) continue;
    Lanes::store(sieve.cells + cell, loser);
    lister.template see<Lanes>(loser, cell);
  }
  lister.list(sieve.cells, tile.first - piece.begin);
  return result;
}

// The same for any runs.
template <class Stored, class T = Real<Stored>>
SPS_INLINE Sifted sift_in_cells(const Range<AdamWJob<Stored>>& piece, Tiles::Tile tile,
                                Sieve<T>& sieve) {
  constexpr int size = Sieve<T>::kRunCells;
  T *t = sieve.cells, *scores = t + size, *gone = scores + size, *losers = gone + size;
  const Tiles tiles = sieve.tiles;
  const T guess = sieve.bracket.guess;
  // Memory is asked for the next tile while this one, which is in the cache, is worked on.
  Range<AdamWJob<Stored>> range = piece;
  range.fetch_ahead = tile.length, range.fetches_all = false;
  const auto walk_strip = [&](int strip, auto visit) {
    const int64_t first = tile.first + strip * tiles.row, shift = first - strip * tiles.width;
    walk(range, first, first + tile.length, [&](auto each) { visit(each, each.i - shift); });
    return shift;
  };

  Sifted result;
  for (int strip = 0; strip < tiles.strips; ++strip) {
    walk_strip(strip, [&]<class Lanes>(AdamWElement<Lanes> element, int cell) {
      auto entry = BudgetElement(element).template before_step<true>();
      Lanes::store(t + cell, entry.t), Lanes::store(scores + cell, entry.score);
    });
  }
  for (int strip = 0; strip < tiles.strips; ++strip) {
    Lister<Stored> lister(sieve, result);
    const int64_t shift = walk_strip(strip, [&]<class Lanes>(AdamWElement<Lanes>, int cell) {
      auto loses = tiles.member<Lanes>(Lanes::load(sieve.places + cell)).loses(scores + cell);
      auto loser = select(loses, Lanes::load(scores + cell), Lanes::all(NAN));
      Lanes::store(losers + cell, loser);
      Lanes::store(gone + cell, select(loser <= guess, loser, Lanes::all(kStays)));
      lister.template see<Lanes>(loser, cell);
    });
    lister.list(losers, shift - piece.begin);
  }
  range.fetches_all = true;
  for (int strip = 0; strip < tiles.strips; ++strip) {
    walk_strip(strip, [&]<class Lanes>(AdamWElement<Lanes> element, int cell) {
      auto threshold = tiles.member<Lanes>(Lanes::load(sieve.places + cell)).highest(gone + cell);
      BudgetElement(element).settle({Lanes::load(t + cell), Lanes::load(scores + cell)}, threshold,
                                    Lanes::load(gone + cell) > T(kStays));
    });
  }
  return result;
}

template <class Stored>
__attribute__((flatten)) Sifted sift_runs(const Range<AdamWJob<Stored>>& piece, Tiles::Tile tile,
                                          Sieve<Real<Stored>>& sieve) {
  const Runs& runs = sieve.tiles.runs;
  if (runs.stride == 1 && tile.length % WideLanes<Stored>::kWidth == 0) {
    if (runs.m == 2) return sift_in_vectors<2>(piece, tile, sieve);
    if constexpr (ManyLanes<Stored>::kWidth >= 4) {
      if (runs.m == 4) return sift_in_vectors<4>(piece, tile, sieve);
    }
  }
  return sift_in_cells(piece, tile, sieve);
}

// ProxAdamW's largest τ s belongs to the least second moment, so one root and division will do.
template <class Job>
SPS_INLINE double largest_step(const Range<Job>& range, int k, int64_t begin, int64_t end) {
  using T = typename Job::T;
  Total<kResolventStep, LanesOf<Job>> negated{-INFINITY, LanesOf<Job>::all(-INFINITY)};
  walk<false>(range, begin, end,
              [&](auto element) SPS_BODY { negated.add(-element.moments().peak); });
  const Single<Job> any{*range.job, range.operators, begin};
  return range.operators[k].tau * any.metric_at(static_cast<T>(-negated.result())).s;
}

// For slices with long runs in memory: each run is reduced in registers.
template <Quantity quantity, class Job>
SPS_INLINE void reduce_runs(const Range<Job>& range, int k, const Slices& slices, double* partial,
                            int64_t first) {
  for (int64_t begin = range.begin, end; begin < range.end; begin = end) {
    end = (slices.run.quotient(begin) + 1) * slices.run;
    if (end > range.end) end = range.end;
    double& result = partial[slices.of(begin) - first];
    if constexpr (!kIsSps<Job> && quantity == kResolventStep) {
      result = combine(quantity, result, largest_step(range, k, begin, end));
    } else {
      Total<quantity, LanesOf<Job>> total{result};
      walk(range, begin, end,
           [&](auto element) SPS_BODY { total.add(element.contribution(quantity, k)); });
      result = total.result();
    }
  }
}

// For slices that change within a vector: each lane goes to its own entry.
template <Quantity quantity, class Job>
SPS_INLINE void reduce_scattered(const Range<Job>& range, int k, const Slices& slices,
                                 double* partial, int64_t first) {
  constexpr int width = LanesOf<Job>::kWidth;
  const auto add = [&](int64_t slice, double value) {
    partial[slice - first] = combine(quantity, partial[slice - first], value);
  };
  walk<false>(range, range.begin, range.end, [&](auto element) SPS_BODY {
    const auto value = element.contribution(quantity, k);
    if constexpr (kIsSingle<decltype(value)>) {
      if (const int64_t slice = slices.of(element.i); slice >= 0) add(slice, value);
    } else if (slices.labels) {
      for (int lane = 0; lane < width; ++lane) {
        if (const int64_t slice = slices.labels[element.i + lane]; slice >= 0)
          add(slice, value[lane]);
      }
    } else if (Cursor cursor(slices, element.i); cursor.crosses(width)) {
      for (int lane = 0; lane < width; ++lane) add(cursor.slice() + lane, value[lane]);
    } else {
      for (int lane = 0; lane < width; ++lane, cursor.advance()) add(cursor.slice(), value[lane]);
    }
  });
}

template <class Job>
__attribute__((flatten)) void reduce(const Range<Job>& range, Quantity quantity, int k,
                                     const Slices& slices, double* partial, int64_t first) {
  const bool long_runs = !slices.labels && slices.run >= 2 * LanesOf<Job>::kWidth;
  if (quantity == kResolventStep) {
    return long_runs ? reduce_runs<kResolventStep>(range, k, slices, partial, first)
                     : reduce_scattered<kResolventStep>(range, k, slices, partial, first);
  }
  return long_runs ? reduce_runs<kSquaredArgument>(range, k, slices, partial, first)
                   : reduce_scattered<kSquaredArgument>(range, k, slices, partial, first);
}

template <class Stored>
constexpr LoopsFor<Stored> kLoopsFor{
    {sweep_sps<Stored>, reduce<SpsJob<Stored>>},
    {{sweep_adamw<Stored>, reduce<AdamWJob<Stored>>}, sift_entries<Stored>, sift_runs<Stored>}};

constexpr LoopsByType kLoops{kLoopsFor<float>, kLoopsFor<double>,
                             kLoopsFor<torch::headeronly::BFloat16>,
                             kLoopsFor<torch::headeronly::Half>};

}  // namespace
}  // namespace torch_sps
