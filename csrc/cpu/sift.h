// The loops that sift a tile under a budget: they settle each entry by a guess at the threshold,
// and list those near it. budget.h calls them.
#pragma once

#include "adamw/budget.h"
#include "cpu/walk.h"

namespace torch_sps {
namespace {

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

}  // namespace
}  // namespace torch_sps
