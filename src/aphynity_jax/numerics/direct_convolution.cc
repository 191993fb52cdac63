// Three-wide convolution and its two gradients on a CPU, as handlers for XLA.
//
// One sample at a time is copied into a buffer with ghost cells. There, each tap is a fixed offset
// along the flattened grid, so the inner loops hold nothing but vector loads and multiply-adds.

#include <algorithm>
#include <atomic>
#include <cstring>
#include <memory>
#include <thread>
#include <type_traits>
#include <vector>

#include "handlers.h"

namespace {

// The samples are cut up in the same way on any number of threads, so that sums round alike.
constexpr Index kMostParts = 8;
constexpr Index kLeastProductsInPart = 1 << 23;
// Vectors of each channel that the kernel's gradient keeps in the first-level cache.
constexpr Index kTile = 72;

// Where a grid's points, ghost cells and neighbours lie once it is padded and flattened.
struct Layout {
  struct Ghost {
    Index place, source;
    int sign;
  };
  Index points = 1, padded = 1, row;
  std::vector<Index> taps{0}, rows{0};
  std::vector<Ghost> ghosts;

  Layout(Indices sizes, Indices boundaries) : row(sizes.back()) {
    for (size_t axis = sizes.size(); axis-- > 0;) {
      add_outer_axis(sizes[axis], boundaries[axis], axis + 1 == sizes.size());
    }
  }

  Index first() const { return rows.front(); }
  Index end() const { return rows.back() + row; }

 private:
  void add_outer_axis(Index size, Index boundary, bool innermost) {
    std::vector<Index> new_taps, new_rows;
    std::vector<Ghost> new_ghosts;
    for (Index step : {-1, 0, 1}) {
      for (Index tap : taps) new_taps.push_back(tap + step * padded);
    }
    for (Index at = 0; at < size + 2; ++at) {
      bool beyond = at == 0 || at == size + 1;
      if (beyond && boundary == kZeros) continue;
      Index from = !beyond ? at : (at == 0) == (boundary == kPeriodic) ? size : 1;
      int sign = beyond && boundary == kDirichlet ? -1 : 1;
      auto add = [&](Ghost inner) {
        new_ghosts.push_back(
            {inner.place + at * padded, inner.source + from * padded, inner.sign * sign});
      };
      for (Ghost ghost : ghosts) add(ghost);
      for (Index start : rows) {
        if (beyond) {
          for (Index p = start; p < start + (innermost ? 1 : row); ++p) add({p, p, 1});
        } else if (!innermost || at == 1) {
          new_rows.push_back(start + at * padded);
        }
      }
    }
    taps.swap(new_taps), rows.swap(new_rows), ghosts.swap(new_ghosts);
    points *= size, padded *= size + 2;
  }
};

// The channels of one sample, padded. Around each are zeros, as far as any loop can overrun.
template <typename T>
class Fields {
 public:
  Fields(const Layout& layout, Index channels) : layout_(layout), channels_(channels) {
    constexpr Index lanes = Lanes<T>::kCount;
    Index margin = layout.first() + 4 * lanes;
    // An odd number of vectors, so that the channels do not compete for the same cache sets.
    stride = ((layout.padded + margin) / lanes + 1 | 1) * lanes;
    storage_.resize(channels * stride + 2 * margin + lanes);
    T* first = storage_.data() + margin + layout.first();
    start_ = first + -reinterpret_cast<uintptr_t>(first) % kBytes / sizeof(T) - layout.first();
  }

  T* operator[](Index channel) const { return start_ + channel * stride; }

  void read(const T* from) {
    each_row([&](T* row) { copy(from, row), from += layout_.row; });
  }
  void write(T* to) {
    each_row([&](T* row) { copy(row, to), to += layout_.row; });
  }
  void fill_ghosts() {
    each_ghost([](T& ghost, T& source, T sign) { ghost = sign * source; });
  }
  void fold_ghosts() {
    each_ghost([](T& ghost, T& source, T sign) { source += sign * ghost; });
  }

  Index stride;

 private:
  // Rows are too short for a call to memcpy to pay.
  void copy(const T* from, T* to) const {
    constexpr Index lanes = Lanes<T>::kCount;
    Index length = layout_.row;
    if (length < lanes) return void(std::copy_n(from, length, to));
    for (Index p = 0; p < length; p += lanes) {
      Index at = std::min(p, length - lanes);
      std::memcpy(to + at, from + at, kBytes);
    }
  }
  template <typename Visit>
  void each_row(Visit visit) {
    for (Index channel = 0; channel < channels_; ++channel) {
      for (Index row : layout_.rows) visit((*this)[channel] + row);
    }
  }
  template <typename Visit>
  void each_ghost(Visit visit) {
    for (Index channel = 0; channel < channels_; ++channel) {
      T* field = (*this)[channel];
      for (auto ghost : layout_.ghosts) visit(field[ghost.place], field[ghost.source], ghost.sign);
    }
  }

  const Layout& layout_;
  Index channels_;
  std::vector<T> storage_;
  T* start_;
};

// Calls visit(size, first) on blocks that cover the channels, each size known to the compiler.
template <int Size = kBlock, typename Visit>
void in_blocks(Index channels, Visit visit, Index first = 0) {
  for (; first + Size <= channels; first += Size) visit(std::integral_constant<int, Size>(), first);
  if constexpr (Size > 1) in_blocks<Size / 2>(channels, visit, first);
}

// y[o][p] = the sum over terms k of weights[k][o] * x[offsets[k] + p], for Size channels.
template <typename T, int Size>
void weigh(T* x, const std::vector<Index>& offsets, const T* weights, Index channels, T* y,
           Index stride, Index first, Index end) {
  using L = Lanes<T>;
  constexpr int vectors = Size == kBlock ? 3 : 4;
  for (Index p = first; p < end; p += vectors * L::kCount) {
    typename L::Vector sums[Size][vectors] = {};
    const T* weight = weights;
    for (Index offset : offsets) {
      typename L::Vector values[vectors];
      for (int v = 0; v < vectors; ++v) values[v] = L::at(x + offset + p + v * L::kCount);
      for (int o = 0; o < Size; ++o) {
        for (int v = 0; v < vectors; ++v) sums[o][v] += weight[o] * values[v];
      }
      weight += channels;
    }
    for (int o = 0; o < Size; ++o) {
      for (int v = 0; v < vectors; ++v) L::at(y + o * stride + p + v * L::kCount) = sums[o][v];
    }
  }
}

// Adds the sum over p of x[p + t] * y[o][p] to total[t][o], for three taps and Size channels.
template <typename T, int Size>
void correlate(T* x, T* y, Index stride, Index first, Index end, T* total, Index tap_stride,
               Index channel_stride) {
  using L = Lanes<T>;
  typename L::Vector sums[3][Size] = {};
  for (Index p = first; p < end; p += L::kCount) {
    typename L::Vector values[3];
    for (int t = 0; t < 3; ++t) values[t] = L::at(x + p + t);
    for (int o = 0; o < Size; ++o) {
      typename L::Vector other = L::at(y + o * stride + p);
      for (int t = 0; t < 3; ++t) sums[t][o] += values[t] * other;
    }
  }
#pragma GCC unroll 3
  for (int t = 0; t < 3; ++t) {
#pragma GCC unroll 8
    for (int o = 0; o < Size; ++o) {
      T lanes[L::kCount];
      L::at(lanes) = sums[t][o];
      total[t * tap_stride + o * channel_stride] += L::sum(lanes);
    }
  }
}

// Fields are (sample, channel, point), and the kernel is (tap, input, output).
template <typename T>
struct Convolution {
  const Layout& layout;
  Index inputs, outputs;

  Index kernel_size() const { return layout.taps.size() * inputs * outputs; }

  // The convolution of `from`, or its transpose.
  void apply(const T* from, const T* kernel, T* to, Index samples, bool transposed) const {
    Index reads = transposed ? outputs : inputs, writes = transposed ? inputs : outputs;
    Fields<T> x(layout, reads), y(layout, writes);
    std::vector<Index> offsets;
    std::vector<T> weights;
    weights.reserve(kernel_size());
    for (Index read = 0; read < reads; ++read) {
      for (size_t tap = 0; tap < layout.taps.size(); ++tap) {
        offsets.push_back(read * x.stride + (transposed ? -1 : 1) * layout.taps[tap]);
        for (Index write = 0; write < writes; ++write) {
          Index pair = transposed ? write * outputs + read : read * outputs + write;
          weights.push_back(kernel[tap * inputs * outputs + pair]);
        }
      }
    }
    bool folds = transposed && !layout.ghosts.empty();
    Index first = folds ? 0 : layout.first(), end = folds ? layout.padded : layout.end();
    for (Index sample = 0; sample < samples; ++sample) {
      x.read(from + sample * reads * layout.points);
      if (!transposed) x.fill_ghosts();
      in_blocks(writes, [&](auto size, Index o) {
        weigh<T, size()>(x[0], offsets, &weights[o], writes, y[o], y.stride, first, end);
      });
      if (folds) y.fold_ghosts();
      y.write(to + sample * writes * layout.points);
    }
  }

  void add_kernel_gradient(const T* input, const T* cotangent, T* total, Index samples) const {
    Fields<T> x(layout, inputs), y(layout, outputs);
    // The side with fewer channels is shifted. Shifted outputs also meet the inputs' ghost cells.
    bool shifts_inputs = inputs <= outputs;
    constexpr Index lanes = Lanes<T>::kCount;
    Index start = shifts_inputs ? layout.first() : layout.first() % lanes - lanes;
    Index stop = shifts_inputs ? layout.end() : layout.padded, pairs = inputs * outputs;
    Index vectors = (stop - start - 1) / lanes + 1;
    Index tile = ((vectors - 1) / ((vectors - 1) / kTile + 1) + 1) * lanes;
    for (Index sample = 0; sample < samples; ++sample) {
      x.read(input + sample * inputs * layout.points);
      x.fill_ghosts();
      y.read(cotangent + sample * outputs * layout.points);
      for (Index first = start; first < stop; first += tile) {
        Index end = std::min(first + tile, stop);
        in_blocks(std::max(inputs, outputs), [&](auto size, Index block) {
          for (Index one = 0; one < std::min(inputs, outputs); ++one) {
            for (size_t tap = 0; tap < layout.taps.size(); tap += 3) {
              if (shifts_inputs) {
                correlate<T, size()>(x[one] + layout.taps[tap], y[block], y.stride, first, end,
                                     total + tap * pairs + one * outputs + block, pairs, 1);
              } else {
                correlate<T, size()>(y[one] - layout.taps[tap + 2], x[block], x.stride, first, end,
                                     total + (tap + 2) * pairs + block * outputs + one, -pairs,
                                     outputs);
              }
            }
          }
        });
      }
    }
  }
};

// The caller works too, and waits only for tasks that have begun, so a busy pool cannot block it.
template <typename Task>
void share(ffi::ThreadPool& pool, Index tasks, const Task& task) {
  struct Counts {
    std::atomic<Index> taken{0}, done{0};
  };
  auto counts = std::make_shared<Counts>();
  auto work = [counts, tasks, &task] {
    for (Index next; (next = counts->taken++) < tasks; ++counts->done) task(next);
  };
  for (Index helper = 1; helper < std::min(tasks, pool.num_threads()); ++helper) {
    pool.Schedule(decltype(work)(work));
  }
  work();
  while (counts->done < tasks) std::this_thread::yield();
}

// Every array may have the same leading axes of members, each with a kernel of its own.
template <typename T>
void run(ffi::ThreadPool& pool, const Arrays& arrays, Role result, const Layout& layout) {
  auto shape = arrays[kInput].dimensions();
  Index samples = shape[shape.size() - 3], inputs = shape[shape.size() - 2];
  Convolution<T> convolution{layout, inputs, arrays[kKernel].dimensions().back()};
  Index size = convolution.kernel_size(), members = arrays[kKernel].element_count() / size;
  Index worth = samples * layout.points * size / kLeastProductsInPart;
  Index parts = std::max<Index>(1, std::min({samples, worth, kMostParts}));
  auto data = [&](Role role) { return static_cast<T*>(arrays[role].untyped_data()); };
  std::vector<T> partial(result == kKernel ? members * parts * size : 0);

  share(pool, members * parts, [&](Index task) {
    Index member = task / parts, part = task % parts;
    Index first = part * samples / parts, count = (part + 1) * samples / parts - first;
    Index skipped = (member * samples + first) * layout.points;
    T *x = data(kInput) + skipped * inputs, *y = data(kOutput) + skipped * convolution.outputs;
    T* kernel = data(kKernel) + member * size;
    if (result == kOutput) convolution.apply(x, kernel, y, count, false);
    if (result == kInput) convolution.apply(y, kernel, x, count, true);
    if (result == kKernel) convolution.add_kernel_gradient(x, y, &partial[task * size], count);
  });
  if (result != kKernel) return;
  std::fill_n(data(kKernel), members * size, 0);
  for (Index task = 0; task < members * parts; ++task) {
    T* total = data(kKernel) + task / parts * size;
    for (Index k = 0; k < size; ++k) total[k] += partial[task * size + k];
  }
}

ffi::Error handle(ffi::ThreadPool pool, ffi::AnyBuffer a, ffi::AnyBuffer b,
                  ffi::Result<ffi::AnyBuffer> found, Index role, Indices sizes,
                  Indices boundaries) {
  Role result = static_cast<Role>(role);
  Arrays arrays = by_role(result, a, b, *found);
  Layout layout(sizes, boundaries);
  if (a.element_type() == ffi::F32) {
    run<float>(pool, arrays, result, layout);
  } else {
    run<double>(pool, arrays, result, layout);
  }
  return ffi::Error::Success();
}

}  // namespace

XLA_FFI_DEFINE_HANDLER_SYMBOL(aphynity_convolution, handle,
                              ffi::Ffi::Bind()
                                  .Ctx<ffi::ThreadPool>()
                                  .Arg<ffi::AnyBuffer>()
                                  .Arg<ffi::AnyBuffer>()
                                  .Ret<ffi::AnyBuffer>()
                                  .Attr<Index>("role")
                                  .Attr<Indices>("sizes")
                                  .Attr<Indices>("boundaries"));
