// The CUDA back end, apart from the launch itself: what each thread does, and how tensors are
// packed into launches. It has been compiled, but never run on a GPU.
//
// Threads share nothing, so tests/native/cuda_on_host.cpp can run them in a loop. With no atomics,
// sums have a fixed order, and replicas and resumed runs agree bit for bit. Launch descriptions
// travel as kernel arguments, so the host neither copies to the device nor waits for it.
#pragma once

#include <algorithm>
#include <memory>

#include "ops.h"

namespace torch_sps {

inline constexpr int kThreads = 256;          // in a block
inline constexpr int kElementsPerThread = 4;  // in a sweep
inline constexpr int kFanIn = 64;             // values that a thread combines, in a reduction

SPS_INLINE int64_t divide_up(int64_t a, int64_t b) { return (a + b - 1) / b; }

// The work of one launch: several items, each with a run of blocks.
template <class Item_>
struct Launch {
  using Item = Item_;
  static constexpr int kItems = 48, kOperators = 96;
  int count = 0, operator_count = 0;
  int64_t first_block[kItems + 1] = {};
  Item items[kItems];
  Operator<typename Item::T> operators[kOperators];

  SPS_INLINE int64_t blocks() const { return first_block[count]; }

  SPS_INLINE void run_thread(int64_t block, int thread) const {
    int low = 0;
    for (int high = count; high - low > 1;) {
      const int middle = (low + high) / 2;
      (first_block[middle] <= block ? low : high) = middle;
    }
    items[low].run(operators, block - first_block[low], thread);
  }
};

template <class Job, Pass pass>
struct Sweep {
  using T = typename Job::T;
  static constexpr int64_t kBlockSize = kThreads * kElementsPerThread;
  Job job;

  int64_t blocks() const { return divide_up(job.size, kBlockSize); }

  SPS_INLINE void run(const Operator<T>* operators, int64_t block, int thread) const {
    const int64_t end = job.size < (block + 1) * kBlockSize ? job.size : (block + 1) * kBlockSize;
    for (int64_t i = block * kBlockSize + thread; i < end; i += kThreads) {
      const Single<Job> element{job, operators + job.first_operator, i};
      element.template apply<pass>();
    }
  }
};

// A reduction's first stage. Thread (part, slice) takes every `parts`-th element of its slice.
template <class Job>
struct Gather {
  using T = typename Job::T;
  Job job;
  Source source;
  Quantity quantity;
  int64_t parts;
  double* partials;  // [parts, slices]

  int64_t blocks() const { return divide_up(parts * source.slices.count, kThreads); }

  SPS_INLINE void run(const Operator<T>* operators, int64_t block, int thread) const {
    const Slices& s = source.slices;
    const int64_t id = block * kThreads + thread;
    if (id >= parts * s.count) return;
    // Neighbouring threads read neighbouring memory.
    const int64_t slice = s.run == 1 ? id % s.count : id / parts;
    const int64_t part = s.run == 1 ? id / s.count : id % parts;
    const int64_t size = s.labels ? s.offsets[slice + 1] - s.offsets[slice] : s.across * s.run;
    double total = 0;
    for (int64_t j = part; j < size; j += parts) {
      const int64_t row = slice / s.kept * s.across + j / s.run;
      const int64_t i = s.labels ? s.members[s.offsets[slice] + j]
                                 : (row * s.kept + slice % s.kept) * s.run + j % s.run;
      const Single<Job> element{job, operators + job.first_operator, i};
      total = combine(quantity, total, element.contribution(quantity, source.operator_index));
    }
    partials[part * s.count + slice] = total;
  }
};

// The later stages: folds `parts` rows of partial results into fewer, in place, and at last into
// the table. A thread writes only the first of the entries that it alone reads.
template <class T_>
struct Fold {
  using T = T_;
  Quantity quantity;
  int64_t parts, count;
  double* partials;
  Blend blend;
  T* table;

  SPS_INLINE int64_t parts_left() const { return divide_up(parts, kFanIn); }
  int64_t blocks() const { return divide_up(parts_left() * count, kThreads); }

  SPS_INLINE void run(const Operator<T>*, int64_t block, int thread) const {
    const int64_t id = block * kThreads + thread, stride = parts_left() * count;
    if (id >= stride) return;
    double total = 0;
    for (int64_t j = id; j < parts * count; j += stride) {
      total = combine(quantity, total, partials[j]);
    }
    if (parts_left() > 1)
      partials[id] = total;
    else
      blend.into(table[id], total);
  }
};

// Fills launches with items, and hands each to `Device::launch` when it is full.
template <class Device, class Item>
class Packer {
 public:
  void add(Item item, const Operator<typename Item::T>* all_operators = nullptr) {
    if (item.blocks() == 0) return;
    if (next_->count == Launch<Item>::kItems ||
        next_->operator_count + kMaxOperators > Launch<Item>::kOperators) {
      flush();
    }
    if constexpr (requires { item.job; }) {
      std::copy_n(all_operators + item.job.first_operator, item.job.operator_count,
                  next_->operators + next_->operator_count);
      item.job.first_operator = next_->operator_count;
      next_->operator_count += item.job.operator_count;
    }
    next_->first_block[next_->count + 1] = next_->blocks() + item.blocks();
    next_->items[next_->count++] = item;
  }

  void flush() {
    if (next_->count > 0) Device::launch(*next_);
    next_->count = next_->operator_count = 0;
  }

 private:
  static_assert(sizeof(Launch<Item>) <= 32764, "CUDA's limit on a kernel's arguments");
  std::unique_ptr<Launch<Item>> next_ = std::make_unique<Launch<Item>>();
};

template <class Device, class Plan>
class GridBackend {
 public:
  using Job = typename Plan::Job;
  using T = typename Plan::T;
  explicit GridBackend(Plan& plan) : plan_(plan) {}

  template <Pass pass>
  void run() {
    for (int stage = 0; stage < plan_.stages; ++stage) reduce(stage);
    sweep_all<pass>();
    reduce(kAfterSweep);
  }

  void reduce(int stage) {
    int64_t total = 0;
    for (const Table<T>& table : plan_.tables) {
      if (table.stage != stage) continue;
      for (const Source& source : table.sources) total += parts_of(source) * table.count;
    }
    if (total == 0) return;
    double* next = plan_.template scratch<double>(total);

    Packer<Device, Gather<Job>> gathers;
    std::vector<Fold<T>> folds;
    for (const Table<T>& table : plan_.tables) {
      if (table.stage != stage) continue;
      folds.push_back({table.quantity, 0, table.count, next, table.blend, table.values});
      for (const Source& source : table.sources) {
        const int64_t parts = parts_of(source);
        gathers.add({plan_.jobs[source.job], source, table.quantity, parts, next},
                    plan_.operators.data());
        next += parts * table.count;
        folds.back().parts += parts;
      }
    }
    gathers.flush();

    Packer<Device, Fold<T>> packer;
    while (!folds.empty()) {
      for (const Fold<T>& fold : folds) packer.add(fold);
      packer.flush();
      std::erase_if(folds, [](const Fold<T>& fold) { return fold.parts_left() == 1; });
      for (Fold<T>& fold : folds) fold.parts = fold.parts_left();
    }
  }

 private:
  Plan& plan_;

  int64_t parts_of(const Source& source) const {
    return divide_up(plan_.jobs[source.job].size, source.slices.count * kFanIn);
  }

  template <Pass pass>
  void sweep_all() {
    Packer<Device, Sweep<Job, pass>> packer;
    for (const Job& job : plan_.jobs) packer.add({job}, plan_.operators.data());
    packer.flush();
  }
};

}  // namespace torch_sps
