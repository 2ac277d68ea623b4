// Launches the work that grid.h describes. This file has been compiled, but never run on a GPU.
#include <cuda_runtime.h>
#include <torch/csrc/stable/accelerator.h>
#include <torch/csrc/stable/library.h>

#include "cuda/grid.h"

namespace torch_sps {
namespace {

template <class Item>
__global__ void __launch_bounds__(kThreads) kernel(const __grid_constant__ Launch<Item> work) {
  work.run_thread(blockIdx.x, threadIdx.x);
}

struct Gpu {
  template <class Item>
  static void launch(const Launch<Item>& work) {
    void* stream = nullptr;
    const int32_t device = torch::stable::accelerator::getCurrentDeviceIndex();
    TORCH_ERROR_CODE_CHECK(aoti_torch_get_current_cuda_stream(device, &stream));
    const auto blocks = static_cast<unsigned>(work.blocks());
    kernel<Item><<<blocks, kThreads, 0, static_cast<cudaStream_t>(stream)>>>(work);
    const cudaError_t status = cudaGetLastError();
    STD_TORCH_CHECK(status == cudaSuccess, "a kernel did not launch: ", cudaGetErrorString(status));
  }
};

template <class Plan>
class CudaBackend : public GridBackend<Gpu, Plan> {
 public:
  explicit CudaBackend(Plan& plan)
      : GridBackend<Gpu, Plan>(plan), guard_(plan.device()) {}

 private:
  torch::stable::accelerator::DeviceGuard guard_;
};

}  // namespace

STABLE_TORCH_LIBRARY_IMPL(torch_sps, CUDA, m) {
  implement<CudaBackend>(m);
}

}  // namespace torch_sps
