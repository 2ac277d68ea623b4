// Runs the CUDA back end's launches on the host, thread after thread, as ops of their own.
#include <torch/csrc/stable/library.h>

#include <set>
#include <typeindex>

#include "cuda/grid.h"

namespace torch_sps {
namespace {

int64_t launches = 0;
std::set<std::type_index> kinds;  // of item, each of which is a kernel
int64_t first_block = 0;  // earlier blocks are skipped, so a test can reach a huge tensor's end

// A GPU promises no order of blocks or threads, and no contents of shared memory.
struct Host {
  static inline int64_t block, thread, reads;  // the last counts those of the running thread

  template <class Item>
  static void launch(const Launch<Item>& work) {
    ++launches, kinds.insert(typeid(Item));
    using T = typename Item::T;
    for (block = work.blocks() - 1; block >= first_block; --block) {
      alignas(16) T cells[Item::kShared];
      std::memset(cells, 0x7f, sizeof cells);  // huge numbers, which spoil a sum and a maximum
      work.template run_block<Host>(block, cells);
    }
  }

  static void add_atomically(auto* total, auto value) { *total += value; }

  template <class Phase>
  static void each_thread(Phase phase) {
    for (int turn = 0; turn < kThreads; ++turn) {
      thread = (77 * turn + 100) % kThreads, reads = 0;
      phase(static_cast<int>(thread));
    }
  }
};

template <class Plan>
using HostBackend = GridBackend<Host, Plan>;

int64_t count_launches() { return launches; }

// Since the last call.
int64_t count_kinds_launched() { return std::exchange(kinds, {}).size(); }

void start_at_element(int64_t element) { first_block = element / kCells<float>; }

// A job whose elements note the load that reads them: its warp, and how many came before it.
struct Tracer {
  using Stored = float;
  using T = float;
  static constexpr int64_t kUnread = -1, kReadTwice = -2;
  int64_t size;
  int64_t* loads;
  int first_operator = 0, operator_count = 0;

  void for_each_array(auto) const {}

  template <class Lanes>
  struct Element {
    const Tracer& job;
    const Operator<T>* operators;
    int64_t i;

    typename Lanes::V contribution(Quantity, int) const {
      const int64_t load = ((Host::block * kThreads + Host::thread) / 32 << 10) + Host::reads++;
      for (size_t lane = 0; lane < sizeof(typename Lanes::V) / sizeof(T); ++lane) {
        job.loads[i + lane] = job.loads[i + lane] == kUnread ? load : kReadTwice;
      }
      return Lanes::all(0);
    }
  };
};

std::vector<int64_t> trace_reduction(int64_t outer, int64_t across, int64_t kept, int64_t run) {
  std::vector<int64_t> loads(outer * across * kept * run, Tracer::kUnread);
  const Task<Tracer> task({static_cast<int64_t>(loads.size()), loads.data()}, nullptr);
  Gather<Tracer> gather(task, kSquaredArgument, 0, {outer * kept, across, kept, run});
  std::vector<double> partials(gather.tiling.parts * outer * kept);
  gather.partials = partials.data();
  Launch<Gather<Tracer>> work;
  work.add(gather, work.operators);
  Host::launch(work);
  return loads;
}

}  // namespace

STABLE_TORCH_LIBRARY(cuda_on_host, m) {
  declare(m);
  m.def("count_launches() -> int");
  m.def("count_kinds_launched() -> int");
  m.def("start_at_element(int element) -> ()");
  m.def("trace_reduction(int outer, int across, int kept, int run) -> int[]");
}

STABLE_TORCH_LIBRARY_IMPL(cuda_on_host, CompositeExplicitAutograd, m) {
  implement<HostBackend>(m);
  m.impl("count_launches", TORCH_BOX(&count_launches));
  m.impl("count_kinds_launched", TORCH_BOX(&count_kinds_launched));
  m.impl("start_at_element", TORCH_BOX(&start_at_element));
  m.impl("trace_reduction", TORCH_BOX(&trace_reduction));
}

}  // namespace torch_sps
