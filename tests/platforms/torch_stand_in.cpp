// As much of libtorch_cpu's C interface as the kernels use, so that a cross-compiled module can run
// where torch is not. Its `main` loads a module, and serves the calls that emulated.py sends.
//
// Nothing is freed before a call ends, so handles need no counts.
#include <dlfcn.h>

#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <deque>
#include <map>
#include <stdexcept>
#include <string>
#include <vector>

using Word = int64_t;  // also torch's StableIValue
using List = std::vector<Word>;
using Kernel = void (*)(Word* stack, uint64_t inputs, uint64_t outputs);

struct Tensor {
  Word dtype;
  List sizes, strides;
  std::vector<char> bytes;

  Word numel() const {
    Word count = 1;
    for (Word size : sizes) count *= size;
    return count;
  }
};

static std::map<std::string, Kernel> kernels;
static std::deque<Tensor> tensors;
static std::deque<List> lists;

template <class T>
static Word handle(T& object) {
  return reinterpret_cast<Word>(&object);
}

template <class T>
static T& object(Word handle) {
  return *reinterpret_cast<T*>(handle);
}

extern "C" {

#define CONSTANT(name, value) \
  int32_t aoti_torch_##name() { return value; }
// clang-format off
CONSTANT(dtype_uint8, 0) CONSTANT(dtype_int8, 1) CONSTANT(dtype_int16, 2) CONSTANT(dtype_int32, 3)
CONSTANT(dtype_int64, 4) CONSTANT(dtype_float16, 5) CONSTANT(dtype_float32, 6)
CONSTANT(dtype_float64, 7) CONSTANT(dtype_complex32, 8) CONSTANT(dtype_complex64, 9)
CONSTANT(dtype_complex128, 10) CONSTANT(dtype_bool, 11) CONSTANT(dtype_bfloat16, 15)
CONSTANT(device_type_cpu, 0) CONSTANT(memory_format_contiguous_format, 0)
    // clang-format on

    size_t aoti_torch_dtype_element_size(int32_t dtype) {
  constexpr size_t sizes[] = {1, 1, 2, 4, 8, 2, 4, 8, 4, 8, 16, 1, 0, 0, 0, 2};
  return sizes[dtype];
}

static Tensor& new_tensor(Word dtype, const List& sizes) {
  Tensor& tensor = tensors.emplace_back(Tensor{dtype, sizes, List(sizes.size(), 1), {}});
  for (size_t dim = sizes.size(); dim > 1; --dim) {
    tensor.strides[dim - 2] = tensor.strides[dim - 1] * sizes[dim - 1];
  }
  tensor.bytes.assign(tensor.numel() * aoti_torch_dtype_element_size(dtype), -1);  // NaN
  return tensor;
}

static Word offset_of(const Tensor& tensor, Word index) {
  Word offset = 0;
  for (size_t dim = tensor.sizes.size(); dim-- > 0; index /= tensor.sizes[dim]) {
    offset += index % tensor.sizes[dim] * tensor.strides[dim];
  }
  return offset;
}

static bool is_contiguous(const Tensor& tensor) {
  for (Word i = 0; i < tensor.numel(); ++i) {
    if (offset_of(tensor, i) != i) return false;
  }
  return true;
}

#define GETTER(name, Result, value)     \
  int name(Tensor* t, Result* result) { \
    *result = value;                    \
    return 0;                           \
  }
GETTER(aoti_torch_get_dim, Word, t->sizes.size())
GETTER(aoti_torch_get_numel, Word, t->numel())
GETTER(aoti_torch_get_sizes, Word*, t->sizes.data())
GETTER(aoti_torch_get_strides, Word*, t->strides.data())
GETTER(aoti_torch_get_dtype, int32_t, t->dtype)
GETTER(aoti_torch_get_device_type, int32_t, 0)
GETTER(aoti_torch_get_device_index, int32_t, -1)
GETTER(aoti_torch_is_contiguous, bool, is_contiguous(*t))
GETTER(aoti_torch_new_tensor_handle, Tensor*, t)
GETTER(torch_get_const_data_ptr, void*, t->bytes.data())
GETTER(torch_get_mutable_data_ptr, void*, t->bytes.data())

int aoti_torch_get_size(Tensor* t, Word dim, Word* size) {
  *size = t->sizes.at(dim < 0 ? dim + t->sizes.size() : dim);
  return 0;
}

int torch_new_list_reserve_size(size_t, List** list) { return *list = &lists.emplace_back(), 0; }
int torch_list_size(List* list, size_t* size) { return *size = list->size(), 0; }
int torch_list_get_item(List* list, size_t i, Word* item) { return *item = list->at(i), 0; }
int torch_list_push_back(List* list, Word item) { return list->push_back(item), 0; }
int torch_library_impl(void*, const char* name, Kernel run) { return kernels[name] = run, 0; }
int torch_delete_list() { return 0; }
int aoti_torch_delete_tensor_object() { return 0; }
int aoti_torch_library_init_impl() { return 0; }
int aoti_torch_library_init_fragment() { return 0; }
int aoti_torch_library_def() { return 0; }
int aoti_torch_delete_library_object() { return 0; }
uint64_t aoti_torch_abi_version() { return 0x020d000000000000; }

int torch_parallel_for(Word begin, Word end, Word, void (*work)(Word, Word, void*), void* context) {
  if (begin < end) work(begin, end, context);
  return 0;
}

int torch_call_dispatcher(const char* name, const char*, Word* stack) {
  const Tensor& self = object<Tensor>(stack[0]);
  if (!std::strcmp(name, "aten::new_empty")) {
    const Word dtype = stack[2] ? static_cast<int32_t>(object<Word>(stack[2])) : self.dtype;
    stack[0] = handle(new_tensor(dtype, object<List>(stack[1])));
  } else if (!std::strcmp(name, "aten::contiguous")) {
    Tensor& copy = new_tensor(self.dtype, self.sizes);
    const size_t item = aoti_torch_dtype_element_size(self.dtype);
    for (Word i = 0; i < self.numel(); ++i) {
      std::memcpy(&copy.bytes[i * item], &self.bytes[offset_of(self, i) * item], item);
    }
    stack[0] = handle(copy);
  } else {
    throw std::runtime_error(std::string("the stand-in for torch has no ") + name);
  }
  return 0;
}

}  // extern "C"

// Every message is made of words, and of arrays that start with their length.
static Word read_word() {
  Word word;
  if (std::fread(&word, sizeof word, 1, stdin) != 1) std::exit(0);
  return word;
}

template <class Array>
static Array read_array() {
  Array array(read_word(), 0);
  if (std::fread(array.data(), sizeof array[0], array.size(), stdin) != array.size()) std::exit(1);
  return array;
}

template <class Array>
static void write_array(const Array& array) {
  const Word length = array.size() * sizeof array[0];
  std::fwrite(&length, sizeof length, 1, stdout);
  std::fwrite(array.data(), 1, length, stdout);
}

enum Tag { kNumber, kList, kTensor, kOptional };

static Word read_value() {
  switch (read_word()) {
    case kNumber: return read_word();
    case kOptional: return handle(*new Word(read_value()));  // which the kernel deletes
    case kTensor:
      return handle(tensors.emplace_back(Tensor{read_word(), read_array<List>(), read_array<List>(),
                                                read_array<std::vector<char>>()}));
  }
  List& list = lists.emplace_back(read_word());
  for (Word& item : list) item = read_value();
  return handle(list);
}

int main(int, char** arguments) {
  if (!dlopen(arguments[1], RTLD_LAZY)) return std::fputs(dlerror(), stderr), 1;
  std::string names;
  for (const auto& [name, kernel] : kernels) names += name + " ";
  write_array(names);
  for (; std::fflush(stdout) == 0; tensors.clear(), lists.clear()) {
    const auto name = read_array<std::string>();
    const Word outputs = read_word();
    List& stack = object<List>(read_value());
    const size_t given = tensors.size();
    try {
      kernels.at(name)(stack.data(), stack.size(), outputs);
    } catch (const std::exception& error) {
      write_array(std::string(error.what()));
      continue;
    }
    write_array(std::string());
    for (size_t i = 0; i < given; ++i) write_array(tensors[i].bytes);
    if (outputs) {
      write_array(object<Tensor>(stack[0]).sizes);
      write_array(object<Tensor>(stack[0]).bytes);
    }
  }
}
