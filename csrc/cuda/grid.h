// The CUDA back end, apart from the launch itself. It has been compiled, and run on the host by
// tests/kernels/cuda_on_host.cpp, but never on a GPU.
#pragma once

#include <deque>
#include <vector>

#include "cuda/budget.h"
#include "cuda/reduce.h"
#include "ops.h"

namespace torch_sps {

// The pass that writes, over a range of one tensor. Each kind of lane has its own kernel. A thread
// takes just one pack: a loop would hold the whole job in registers, and leave room for fewer
// threads.
template <class Job, Pass pass, template <class> class Lanes>
struct Sweep {
  using T = typename Job::T;
  static constexpr int kWidth = Task<Job>::kWidth;
  static constexpr bool kPacked = !std::is_same_v<typename Lanes<T>::V, T>;
  static constexpr bool kLean = std::is_same_v<Lanes<T>, ElementwiseLanes<float>>;
  static constexpr int kShared = 1, kResidentBlocks = kLean ? 3 : 2;
  Task<Job> task;
  int64_t begin, end;  // it begins at a multiple of kCells

  int64_t blocks() const { return divide_up(end - begin, kCells<T>); }

  SPS_INLINE void run(const Operator<T>* operators, const auto& block) const {
    const int64_t first = begin + block.index * kCells<T>;
    const int size = static_cast<int>(smaller(end - first, kCells<T>));
    block.each_thread([&](int thread) {
      if constexpr (kPacked) {
        const int cell = thread * kWidth;
        if (cell < size) task.template at<Lanes>(operators, first + cell).template apply<pass>();
      } else {
        SPS_ROLLED
        for (int cell = thread; cell < size; cell += kThreads) {
          task.template at<Lanes>(operators, first + cell).template apply<pass>();
        }
      }
    });
  }
};

template <class Device, class Plan>
class GridBackend {
 public:
  using Job = typename Plan::Job;
  using T = typename Plan::T;

  explicit GridBackend(Plan& plan) : plan_(plan) {
    for (const Job& job : plan.jobs) tasks_.emplace_back(job, plan.operators.data());
  }

  template <Pass pass>
  void run() {
    for (int stage = 0; stage < plan_.stages; ++stage) reduce(stage), apply_budgets(stage);
    sweep<pass>();
    apply_budgets(Budget<T>::kLastStage);
  }

 private:
  // An item's need for `parts` rows of partial results, which one of the folds will read.
  struct Claim {
    double** partials;
    int64_t parts;
    size_t fold;
  };

  Plan& plan_;
  std::vector<Task<Job>> tasks_;

  void apply_budgets(int stage) {
    if constexpr (kIsAdamW<Plan>) GridBudgets<Device, typename Plan::Stored>(plan_, stage).run();
  }

  void reduce(int stage) {
    std::deque<Gather<Job>> gathers;  // which keeps its items in place as it grows
    std::vector<Fold<T>> folds;
    std::vector<Claim> claims;
    for (const Table<T>& table : plan_.tables) {
      if (table.stage != stage) continue;
      folds.push_back({table.quantity, 0, table.count, nullptr, table.values});
      for (const Source& source : table.sources) {
        Gather<Job>& gather = gathers.emplace_back(tasks_[source.job], table.quantity,
                                                   source.operator_index, source.slices);
        claims.push_back({&gather.partials, gather.tiling.parts, folds.size() - 1});
      }
    }
    share_out(claims, folds);
    launch(gathers);
    finish(folds);
  }

  template <Pass pass>
  void sweep() {
    constexpr int64_t cells = kCells<T>;
    std::vector<bool> has_slices(tasks_.size());
    for (const Table<T>& table : plan_.tables) {
      for (const Source& source : table.sources) has_slices[source.job] = true;
    }

    std::vector<Sweep<Job, pass, ElementwiseLanes>> elementwise;
    std::vector<Sweep<Job, pass, PackLanes>> by_slices;
    std::vector<Sweep<Job, pass, ThreadLane>> singles;
    for (size_t job = 0; job < tasks_.size(); ++job) {
      const Task<Job>& task = tasks_[job];
      if (plan_.is_swept_by_a_budget(task.job)) continue;
      const int64_t size = task.job.size;
      const int64_t begin = task.has_packs_from(0) ? 0 : task.aligned ? smaller(cells, size) : size;
      const int64_t end = size % task.kWidth ? std::max(begin, size - size % cells) : size;
      if (begin > 0) singles.push_back({task, 0, begin});
      if (end < size) singles.push_back({task, end, size});
      if (begin == end) continue;
      if (has_slices[job])
        by_slices.push_back({task, begin, end});
      else
        elementwise.push_back({task, begin, end});
    }
    launch(elementwise);
    if constexpr (pass != kLookAhead) launch(by_slices);  // which applies no operator
    launch(singles);
  }

  // One allocation serves all. The claims on a fold are adjacent, and so are their rows.
  void share_out(const std::vector<Claim>& claims, std::vector<Fold<T>>& folds) {
    int64_t total = 0;
    for (const Claim& claim : claims) total += claim.parts * folds[claim.fold].count;
    double* next = total ? plan_.template scratch<double>(total) : nullptr;
    for (const Claim& claim : claims) {
      Fold<T>& fold = folds[claim.fold];
      if (fold.parts == 0) fold.partials = next;
      *claim.partials = next;
      fold.parts += claim.parts;
      next += claim.parts * fold.count;
    }
  }

  void finish(std::vector<Fold<T>>& folds) {
    while (!folds.empty()) {
      launch(folds);
      std::erase_if(folds, [](const Fold<T>& fold) { return fold.parts_left() == 1; });
      for (Fold<T>& fold : folds) fold.parts = fold.parts_left();
    }
  }

  void launch(const auto& items) { launch_all<Device>(items, plan_.operators.data()); }
};

}  // namespace torch_sps
