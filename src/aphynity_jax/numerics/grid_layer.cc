// A layer of a network on a grid, its tangent and its gradients on a CPU, as a handler for XLA.
//
//   y = convolution(activation(gain * x + shift), kernel) + bias + addend
//
// One sample at a time is copied into padded fields, and convolved there. All else is done on the
// way in or out, so each field crosses the memory bus once.

#include <atomic>
#include <thread>

#include "grid_products.h"

namespace {

// In the order of SLOTS in convolution.py. A slope is a tangent or a cotangent.
enum Slot { kX, kKernel, kBias, kGain, kShift, kAddend, kY, kMean, kVariance, kSlope };
// In the order of those in layer.py.
enum Activation { kIdentity, kRelu, kSilu };

// The samples are cut up in the same way on any number of threads, so that sums round alike.
constexpr Index kMostParts = 8;
constexpr Index kLeastProductsInPart = 1 << 23;

// The points from `p` on that fill a vector.
struct Whole {
  Index p;
  Vector get(Real* line) const { return vector_at(line + p); }
  void set(Real* line, Vector values) const { vector_at(line + p) = values; }
  Vector only(Vector values) const { return values; }
};

// The last few points. The other lanes read as zeros, and `only` makes them so again.
struct Part {
  Index p, count;
  [[gnu::noinline]] Vector get(Real* line) const {
    Vector values = {};
    std::memcpy(&values, line + p, count * sizeof(Real));
    return values;
  }
  [[gnu::noinline]] void set(Real* line, Vector values) const {
    std::memcpy(line + p, &values, count * sizeof(Real));
  }
  [[gnu::noinline]] Vector only(Vector values) const {
    for (Index lane = count; lane < kLanes; ++lane) values[lane] = 0;
    return values;
  }
};

// The sum of `visit` over the points of a line.
template <typename Visit>
[[gnu::always_inline]] inline Vector along(Index count, Visit visit) {
  Vector sum = {};
  Index p = 0;
  for (; p + kLanes <= count; p += kLanes) sum += visit(Whole{p});
  if (Part last{p, count - p}; last.count) sum += last.only(visit(last));
  return sum;
}

// 1 / (1 + exp(-z)), where exp(r + n log 2) = 2^n exp(r). For exp(r) there is a Padé approximant
// that is exact to rounding, and whose division is the one that the sigmoid needs anyway.
[[gnu::always_inline]] inline Vector sigmoid(Vector z) {
  constexpr bool single = sizeof(Real) == 4;
  constexpr int digits = single ? 23 : 52;
  constexpr Real most = single ? 87 : 708, exponent_bias = single ? 127 : 1023;
  // Adding this leaves n, biased as an exponent is, in the lowest bits.
  constexpr Real rounder = 1.5 * (1LL << digits) + exponent_bias;
  // The first part of log 2 has so few digits that its product with n is exact.
  constexpr Real log2_high = 0.693145751953125, log2_low = 1.42860682030941723212e-6;
  z = z > most ? Vector{} + most : z;
  Vector rounded = rounder - z * Real(1.44269504088896340736), n = rounded - rounder;
  Vector r = -z - n * log2_high - n * log2_low, s = r * r, even, odd;
  if constexpr (single) {
    even = 1 + s * Real(1. / 10), odd = Real(0.5) + s * Real(1. / 120);
  } else {
    even = 1 + s * (Real(5. / 44) + s * (Real(1. / 792) + s * Real(1. / 665280)));
    odd = Real(0.5) + s * (Real(1. / 66) + s * Real(1. / 15840));
  }
  using Bits = std::conditional_t<single, uint32_t, uint64_t>;
  typedef Bits Integers __attribute__((vector_size(kBytes)));
  Vector power = (Vector)((Integers)rounded << digits), below = even - r * odd;
  return z < -most ? Vector{} : below / (below + power * (even + r * odd));
}

// Writes activation(gain * x + shift) to `values`, and the activation's slope there to any `slopes`.
template <Activation Kind>
void activate(Real* x, Real gain, Real shift, Index count, Real* values, Real* slopes) {
  along(count, [=](auto points) __attribute__((always_inline)) {
    Vector z = gain * points.get(x) + shift, zero = {}, value = z, slope = zero + 1;
    if constexpr (Kind == kRelu) value = z < zero ? zero : z, slope = z > zero ? slope : zero;
    if constexpr (Kind == kSilu) {
      Vector share = sigmoid(z);
      value = z * share, slope = share + value * (1 - share);
    }
    points.set(values, value);
    if (slopes) points.set(slopes, slope);
    return zero;
  });
}

// Some samples of one member. Fields are (sample, channel, point), and an absent array is null.
struct Layer {
  const Layout& layout;
  Activation activation;
  Index samples, inputs, outputs, points;
  Real* arrays[2 * kSlope];

  // A sample, or a tile of a pointwise layer's.
  struct Piece {
    Index sample, first, count;
  };

  // The values that an array has for each sample, or in all if samples share it.
  Index size(Index slot) const {
    Index pairs = layout.taps.size() * inputs * outputs, fields = outputs * points;
    Index sizes[] = {inputs * points, pairs, outputs, inputs, inputs, fields, fields, outputs, outputs};
    return sizes[slot % kSlope];
  }
  Shape shape(bool transposed) const {
    return {{layout.taps.data(), Index(layout.taps.size())}, inputs, outputs, transposed};
  }
  static bool is_shared(Index slot) { return slot % kSlope > kX && slot % kSlope < kAddend; }

  Real* line(Index slot, Piece piece, Index channel) const {
    if (!arrays[slot]) return nullptr;
    return arrays[slot] + piece.sample * size(slot) + channel * points + piece.first;
  }
  Real entry(Index slot, Index index, Real otherwise) const {
    return arrays[slot] ? arrays[slot][index] : otherwise;
  }
  bool is_linear() const { return activation == kIdentity && !arrays[kGain] && !arrays[kShift]; }

  template <typename Visit>
  void each_piece(Visit visit) const {
    for (Index sample = 0; sample < samples; ++sample) {
      for (Index first = 0; first < points; first += layout.points) {
        visit(Piece{sample, first, std::min(layout.points, points - first)});
      }
    }
  }

  // One channel of what the kernel acts on. It is put in `room`, unless it is x itself.
  [[gnu::noinline]] Real* activated(Piece piece, Index i, Real* room, Real* slopes) const {
    if (is_linear()) return line(kX, piece, i);
    auto* function = activation == kSilu   ? activate<kSilu>
                     : activation == kRelu ? activate<kRelu>
                                           : activate<kIdentity>;
    function(line(kX, piece, i), entry(kGain, i, 1), entry(kShift, i, 0), piece.count, room, slopes);
    return room;
  }

  // The same for its tangent.
  Real* tangent(Piece piece, Index i, Real* room) const {
    Real *change = line(kSlope + kX, piece, i), gain = entry(kGain, i, 1);
    if (is_linear()) return change;
    activated(piece, i, room, room);
    along(piece.count, [=](auto at) {
      return at.set(room, gain * at.get(room) * at.get(change)), Vector{};
    });
    return room;
  }

  // Gives y and its moments; or with `offset` kSlope, the tangent of y from those of x and the addend.
  void forward(Index offset) const {
    Fields x(layout, inputs), y(layout, outputs);
    auto convolution = quickest(layout, shape(false), arrays[kKernel], x.stride);
    each_piece([&](Piece piece) {
      for (Index i = 0; i < inputs; ++i) {
        Real* room = x.line(i);
        x.read(i, offset ? tangent(piece, i, room) : activated(piece, i, room, nullptr), piece.count);
        x.fill_ghosts(i);
      }
      convolution->apply(x, y, nullptr, piece.count);
      for (Index o = 0; o < outputs; ++o) {
        Real *from = y.unpadded(o), *to = line(offset + kY, piece, o);
        Real *addend = line(offset + kAddend, piece, o), bias = entry(kBias, o, 0);
        Vector sum = along(piece.count, [=](auto at) {
          Vector value = at.get(from) + bias + (addend ? at.get(addend) : Vector{});
          return at.set(to, value), value;
        });
        if (!arrays[kMean]) continue;
        Real mean = arrays[kMean][piece.sample * outputs + o] = sum_of(sum) / points;
        sum = along(points, [=](auto at) { return (at.get(to) - mean) * (at.get(to) - mean); });
        arrays[kVariance][piece.sample * outputs + o] = sum_of(sum) / points;
      }
    });
  }

  // Reads one channel of the cotangent of y, with its moments' share, and gives its sum.
  Vector read_cotangent(Piece piece, Index o, const Fields& y) const {
    Real *from = line(kSlope + kY, piece, o), *to = line(kSlope + kAddend, piece, o);
    Real* values = line(kY, piece, o);
    Vector sum = {};
    if (values || to || arrays[kSlope + kBias]) {
      Index k = piece.sample * outputs + o;
      Real level = entry(kSlope + kMean, k, 0) / points, mean = entry(kMean, k, 0);
      Real spread = 2 * entry(kSlope + kVariance, k, 0) / points;
      to = to ? to : y.line(o);
      sum = along(piece.count, [=](auto at) {
        Vector value = at.get(from) + (values ? level + spread * (at.get(values) - mean) : Vector{});
        return at.set(to, value), value;
      });
      from = to;
    }
    y.read(o, from, piece.count);
    return sum;
  }

  void backward() const {
    bool for_kernel = arrays[kSlope + kKernel], for_x = arrays[kSlope + kX];
    Fields x(layout, for_kernel || !is_linear() ? inputs : 0), y(layout, outputs);
    Fields pulled(layout, for_x ? inputs : 0);
    auto convolution = quickest(layout, shape(true), for_x ? arrays[kKernel] : nullptr, y.stride);
    Sums bias(outputs), gain(inputs), shift(inputs);
    each_piece([&](Piece piece) {
      for (Index o = 0; o < outputs; ++o) bias[o] += read_cotangent(piece, o, y);
      for (Index i = 0; i < inputs && (for_kernel || !is_linear()); ++i) {
        // The activation's slopes wait where the cotangent of x will be.
        Real* values = activated(piece, i, x.line(i), line(kSlope + kX, piece, i));
        if (for_kernel) x.read(i, values, piece.count), x.fill_ghosts(i);
      }
      convolution->apply(y, pulled, for_kernel ? &x : nullptr, piece.count);
      for (Index i = 0; i < inputs && for_x; ++i) {
        pulled.fold_ghosts(i);
        Real *from = pulled.unpadded(i), *to = line(kSlope + kX, piece, i);
        if (is_linear()) {
          copy_values(from, to, piece.count);
          continue;
        }
        Real *values = arrays[kSlope + kGain] ? line(kX, piece, i) : nullptr, factor = entry(kGain, i, 1);
        Vector by_gain = {};
        shift[i] += along(piece.count, [=, &by_gain](auto at) {
          Vector slope = at.get(from) * at.get(to);
          if (values) by_gain += slope * at.get(values);
          return at.set(to, factor * slope), slope;
        });
        gain[i] += by_gain;
      }
    });
    const Sums* sums[] = {&bias, &gain, &shift};
    for (Index slot = kKernel; slot <= kShift; ++slot) {
      for (Index k = 0; arrays[kSlope + slot] && k < size(slot); ++k) {
        arrays[kSlope + slot][k] = slot == kKernel ? convolution->gradient(k) : sum_of((*sums[slot - kBias])[k]);
      }
    }
  }
};

// The caller works too, and waits only for tasks that have begun, so a busy pool cannot block it.
template <typename Task>
void share(Call call, Index tasks, const Task& task) {
  struct Work {
    const Task& task;
    Index tasks;
    std::atomic<Index> holders, taken{0}, done{0};

    void take() {
      for (Index next; (next = taken++) < tasks; ++done) task(next);
    }
    void release() {
      if (--holders == 0) delete this;
    }
  };
  const XLA_FFI_Api* api = call.frame->api;
  auto failed = [&](XLA_FFI_Error* error) {
    XLA_FFI_Error_Destroy_Args destroy{XLA_FFI_Error_Destroy_Args_STRUCT_SIZE, nullptr, error};
    if (error) api->XLA_FFI_Error_Destroy(&destroy);
    return error != nullptr;
  };
  Index threads = 1;
  XLA_FFI_ThreadPool_NumThreads_Args count{XLA_FFI_ThreadPool_NumThreads_Args_STRUCT_SIZE, nullptr,
                                           call.frame->ctx, &threads};
  if (tasks > 1) failed(api->XLA_FFI_ThreadPool_NumThreads(&count));
  threads = std::clamp<Index>(threads, 1, tasks);
  auto* work = new Work{task, tasks, threads};
  auto help = [](void* data) { static_cast<Work*>(data)->take(), static_cast<Work*>(data)->release(); };
  XLA_FFI_ThreadPool_Schedule_Args schedule{XLA_FFI_ThreadPool_Schedule_Args_STRUCT_SIZE, nullptr,
                                            call.frame->ctx, help, work};
  for (Index other = 1; other < threads; ++other) {
    if (failed(api->XLA_FFI_ThreadPool_Schedule(&schedule))) work->release();
  }
  work->take();
  while (work->done < tasks) std::this_thread::yield();
  work->release();
}

// Every array has a leading axis of members, each with weights of its own.
void handle(Call call) {
  Span<Index> slots = call.attribute("slots"), counts = call.attribute("counts");
  Index members = counts[0], samples = counts[1], points = counts[4];
  Layout layout(call.attribute("sizes"), call.attribute("boundaries"), points);
  auto activation = static_cast<Activation>(call.attribute("activation")[0]);
  Layer whole{layout, activation, samples, counts[2], counts[3], points, {}};
  for (Index k = 0; k < slots.size; ++k) whole.arrays[slots[k]] = call.buffer(k).values;
  Index result = slots[call.operands()];
  Index worth = samples * points * whole.size(kKernel) / kLeastProductsInPart;
  Index parts = std::max<Index>(1, std::min({samples, worth, kMostParts}));
  // Each part's gradients of the weights.
  std::vector<Real> partial[kAddend];
  for (Index slot = kKernel; slot <= kShift; ++slot) {
    if (whole.arrays[kSlope + slot]) partial[slot].resize(members * parts * whole.size(slot));
  }

  share(call, members * parts, [&](Index task) {
    Index member = task / parts, part = task % parts, first = part * samples / parts;
    Layer layer = whole;
    layer.samples = (part + 1) * samples / parts - first;
    for (Index slot = 0; slot < 2 * kSlope; ++slot) {
      Real*& array = layer.arrays[slot];
      if (!array) continue;
      if (!Layer::is_shared(slot)) {
        array += (member * samples + first) * whole.size(slot);
      } else {
        array = slot < kSlope ? array + member * whole.size(slot)
                              : &partial[slot - kSlope][task * whole.size(slot)];
      }
    }
    result % kSlope == kY ? layer.forward(result - kY) : layer.backward();
  });
  for (Index slot = kKernel; slot <= kShift; ++slot) {
    Index size = whole.size(slot);
    for (Index task = 0; !partial[slot].empty() && task < members * parts; ++task) {
      Real* total = whole.arrays[kSlope + slot] + task / parts * size;
      for (Index k = 0; k < size; ++k) {
        total[k] = (task % parts ? total[k] : 0) + partial[slot][task * size + k];
      }
    }
  }
}

}  // namespace

DEFINE_HANDLER(aphynity_grid_layer, handle)
