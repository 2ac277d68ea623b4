// How work on many tensors is packed into few launches, and what a block of threads may do.
//
// A launch's description travels as the kernel's argument, so the host neither copies to the device
// nor waits for it.
#pragma once

#include <algorithm>
#include <memory>

#include "cuda/pack.h"

// A loop over a long body gains nothing from unrolling, and would cost registers.
#ifdef __CUDA_ARCH__
#define SPS_ROLLED _Pragma("unroll 1")
#else
#define SPS_ROLLED
#endif

namespace torch_sps {

inline constexpr int kThreads = 256;  // in a block
template <class T>
inline constexpr int kCells = kThreads * PackLanes<T>::kWidth;  // elements that it takes at a time

SPS_INLINE int64_t divide_up(int64_t a, int64_t b) { return (a + b - 1) / b; }
SPS_INLINE int64_t smaller(int64_t a, int64_t b) { return a < b ? a : b; }

// A block's code is a series of phases. Its threads meet only between phases, and only in `cells`,
// so a host can take them in turn. `Device` is in update.cu, or in tests/kernels/cuda_on_host.cpp.
template <class Device, class T>
struct Block {
  int64_t index;  // among the blocks of its item
  T* cells;       // shared memory: its item's kShared numbers, aligned as a pack

  template <class V>  // a number or a pack
  SPS_INLINE void put(int cell, V value) const {
    *reinterpret_cast<V*>(cells + cell) = value;
  }

  template <class Integer>
  SPS_INLINE void add(Integer* total, Integer value) const {
    Device::add_atomically(total, value);
  }

  template <class Phase>
  SPS_INLINE void each_thread(Phase phase) const {
    Device::each_thread(phase);
  }
};

// One tensor's job in a launch.
template <class Job>
struct Task {
  using Stored = typename Job::Stored;
  using T = typename Job::T;
  static constexpr int kWidth = PackLanes<Stored>::kWidth;
  Job job;
  bool aligned = true, holds_bound = false;

  Task() = default;
  Task(const Job& job, const Operator<T>* operators) : job(job) {
    const auto check = [&](const auto* array) {
      aligned &= reinterpret_cast<uintptr_t>(array) % (kWidth * sizeof(*array)) == 0;
    };
    job.for_each_array(check);
    for (int k = 0; k < job.operator_count; ++k) {
      operators[job.first_operator + k].for_each_array(check);
      holds_bound |= operators[job.first_operator + k].holds_bound;
    }
  }

  SPS_INLINE bool has_packs_from(int64_t i) const {
    return aligned && i % kWidth == 0 && (i > 0 || !holds_bound);
  }

  template <template <class> class Lanes>
  SPS_INLINE auto at(const Operator<T>* operators, int64_t i) const {
    return typename Job::template Element<Lanes<Stored>>{job, operators + job.first_operator, i};
  }
};

// The work of one launch: several items, each with a run of blocks.
template <class Item>
struct Launch {
  using T = typename Item::T;
  static constexpr bool kHasTasks = requires(Item item) { item.task; };
  static constexpr int kOperators = kHasTasks ? 80 : 1;
  // CUDA's limit on a kernel's arguments is 32,764 bytes.
  static constexpr int kItems =
      std::min<int>(48, (32000 - kOperators * sizeof(Operator<T>)) / (sizeof(Item) + 8));

  int count = 0, operator_count = 0;
  int64_t first_block[kItems + 1] = {};
  Item items[kItems];
  Operator<T> operators[kOperators];

  int64_t blocks() const { return first_block[count]; }

  void clear() { count = operator_count = 0; }

  // Takes an item, and a copy of its operators, if there is room. An empty launch always has.
  bool add(Item item, [[maybe_unused]] const auto* all_operators) {
    if (count == kItems) return false;
    if constexpr (kHasTasks) {
      static_assert(kMaxOperators <= kOperators);
      auto& job = item.task.job;
      if (operator_count + job.operator_count > kOperators) return false;
      std::copy_n(all_operators + job.first_operator, job.operator_count,
                  operators + operator_count);
      job.first_operator = operator_count;
      operator_count += job.operator_count;
    }
    first_block[count + 1] = blocks() + item.blocks();
    items[count++] = item;
    return true;
  }

  template <class Device>
  SPS_INLINE void run_block(int64_t block, T* cells) const {
    int low = 0;
    for (int high = count; high - low > 1;) {
      const int middle = (low + high) / 2;
      if (first_block[middle] <= block)
        low = middle;
      else
        high = middle;
    }
    items[low].run(operators, Block<Device, T>{block - first_block[low], cells});
  }
};

template <class Device, class Items>
void launch_all(const Items& items, const auto* operators) {
  if (items.empty()) return;
  const auto next = std::make_unique<Launch<typename Items::value_type>>();
  for (const auto& item : items) {
    if (next->add(item, operators)) continue;
    Device::launch(*next);
    next->clear();
    next->add(item, operators);
  }
  Device::launch(*next);
}

}  // namespace torch_sps
