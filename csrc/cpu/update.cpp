// The CPU back end: the order in which the loops run over the pieces.
#include <atomic>
#include <numeric>

#include "cpu/budget.h"
#include "cpu/pieces.h"
#include "cpu/ranking.h"
#include "ops.h"

namespace torch_sps {
namespace {

// A reduction's piece has at least this many elements a slice, which keeps its partial sums small.
constexpr int64_t kElementsPerPartial = 32;
// In elements: the usual and the largest piece that is to stay in the cache from loop to loop.
constexpr int64_t kCachedPiece = 2048, kLargestCachedPiece = 65536;

int64_t best_instruction_set() {
#ifdef __x86_64__
  __builtin_cpu_init();
  if (!__builtin_cpu_supports("avx2")) return 0;  // every CPU with AVX2 has F16C
  const bool avx512 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") &&
                      __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq");
  return avx512 ? 2 : 1;
#else
  return 0;
#endif
}

std::atomic<int64_t> instruction_set{best_instruction_set()};

// For tests and benchmarks: 0 is the baseline, 1 AVX2, 2 AVX-512. Returns the one now in use.
int64_t limit_instruction_set(int64_t limit) {
  return instruction_set = std::clamp<int64_t>(limit, 0, best_instruction_set());
}

template <class Plan>
class CpuBackend {
 public:
  using Job = typename Plan::Job;
  using T = typename Plan::T;

  explicit CpuBackend(Plan& plan) : plan_(plan), loops_(chosen_loops()), local_(plan.jobs.size()) {}

  template <Pass pass>
  void run() {
    const std::vector<const Table<T>*> shared = set_local_tables_aside();
    for (int stage = 0; stage < plan_.stages; ++stage) reduce(shared, stage), apply_budgets(stage);
    sweep(pass);
    apply_budgets(Budget<T>::kLastStage);
  }

 private:
  // The tables of one job that its pieces reduce for themselves, just before they sweep. Memory is
  // then read once for all of these loops.
  struct Local {
    std::vector<const Table<T>*> tables;  // from the last stage to the first
    int64_t unit = 1;                     // a multiple of this many elements cuts no slice
    bool is_closed = false;               // a shared table needs all earlier ones
  };

  Plan& plan_;
  const Loops<Job>& loops_;
  std::vector<Local> local_;

  static const LoopsByType& chosen_loops() {
#ifdef __x86_64__
    const LoopsByType* const sets[] = {&kBaselineLoops, &kAvx2Loops, &kAvx512Loops};
    return *sets[instruction_set];
#else
    return kBaselineLoops;
#endif
  }

  // Returns the other tables.
  std::vector<const Table<T>*> set_local_tables_aside() {
    std::vector<const Table<T>*> shared;
    for (int stage = plan_.stages - 1; stage >= 0; --stage) {
      for (const Table<T>& table : plan_.tables) {
        if (table.stage != stage || take_as_local(table)) continue;
        shared.push_back(&table);
        for (const Source& source : table.sources) local_[source.job].is_closed = true;
      }
    }
    return shared;
  }

  bool take_as_local(const Table<T>& table) {
    const Source& source = table.sources[0];
    const Slices& slices = source.slices;
    Local& local = local_[source.job];
    if (table.sources.size() > 1 || slices.labels || local.is_closed) return false;
    if (!kIsAdamW<Plan>) return false;  // SPS's loops fetch too short a way ahead to gain by it
    const int first_operator = plan_.jobs[source.job].first_operator;
    if (plan_.operators[first_operator + source.operator_index].kind == kSlices) return false;
    const int64_t span = (slices.across == 1 ? 1 : slices.across * slices.kept) * slices.run;
    const int64_t unit = std::lcm(local.unit, span);
    if (unit > kLargestCachedPiece) return false;
    local.tables.push_back(&table), local.unit = unit;
    return true;
  }

  void reduce(const std::vector<const Table<T>*>& tables, int stage) {
    struct Task {
      const Table<T>* table;
      const Source* source;
      int64_t partial;  // where the piece's results start
    };
    Pieces<Job> pieces;
    std::vector<Task> tasks;
    int64_t total = 0;
    for (const Table<T>* table : tables) {
      if (table->stage != stage) continue;
      for (const Source& source : table->sources) {
        pieces.cut(plan_, source.job, std::max(kPiece, kElementsPerPartial * table->count));
        for (; tasks.size() < pieces.size(); total += table->count) {
          tasks.push_back({table, &source, total});
        }
      }
    }
    std::vector<double> partials(total);
    pieces.in_parallel([&](const Piece<Job>& piece, size_t p) {
      const Task& task = tasks[p];
      loops_.reduce(piece.range, task.table->quantity, task.source->operator_index,
                    task.source->slices, &partials[task.partial], 0);
    });

    for (size_t p = 0; p < tasks.size();) {
      const Table<T>& table = *tasks[p].table;
      double* sums = &partials[tasks[p].partial];
      for (++p; p < tasks.size() && tasks[p].table == &table; ++p) {
        for (int64_t s = 0; s < table.count; ++s) {
          sums[s] = combine(table.quantity, sums[s], partials[tasks[p].partial + s]);
        }
      }
      std::copy_n(sums, table.count, table.values);
    }
  }

  void reduce_locally(const Range<Job>& range, const Table<T>& table) const {
    const Source& source = table.sources[0];
    const int64_t first = source.slices.of(range.begin);
    const int64_t count = source.slices.of(range.end - 1) + 1 - first;
    std::vector<double> sums(count);
    loops_.reduce(range, table.quantity, source.operator_index, source.slices, sums.data(), first);
    std::copy(sums.begin(), sums.end(), table.values + first);
  }

  void sweep(Pass pass) {
    Pieces<Job> pieces;
    for (size_t job = 0; job < plan_.jobs.size(); ++job) {
      if (plan_.is_swept_by_a_budget(plan_.jobs[job])) continue;
      const int64_t unit = local_[job].unit, cached = (kCachedPiece + unit - 1) / unit * unit;
      pieces.cut(plan_, job, local_[job].tables.empty() ? kPiece : cached);
    }
    pieces.in_parallel([&](const Piece<Job>& piece, size_t) {
      const auto& tables = local_[piece.job].tables;
      Range<Job> range = piece.range;
      if (!tables.empty()) {
        // These loops find their piece in the cache, and share the fetching of the next one.
        range.fetch_ahead = piece.size(), range.fetches_all = false;
        for (size_t t = tables.size(); t-- > 0;) reduce_locally(range, *tables[t]);
        range.fetches_all = true;
      }
      loops_.sweep(range, pass);
    });
  }

  void apply_budgets(int stage) {
    if constexpr (kIsAdamW<Plan>) {
      for (const Budget<T>& budget : plan_.budgets) {
        if (budget.stage != stage) continue;
        if (budget.kind == kSlices)
          share_among_slices(plan_, budget);
        else
          BudgetSweep(plan_, budget, chosen_loops()).run();
      }
    }
  }
};

}  // namespace

STABLE_TORCH_LIBRARY_FRAGMENT(torch_sps, m) {
  declare(m);
  m.def("limit_instruction_set(int limit) -> int");
}

STABLE_TORCH_LIBRARY_IMPL(torch_sps, CPU, m) { implement<CpuBackend>(m); }

STABLE_TORCH_LIBRARY_IMPL(torch_sps, CompositeExplicitAutograd, m) {
  m.impl("limit_instruction_set", TORCH_BOX(&limit_instruction_set));
}

}  // namespace torch_sps
