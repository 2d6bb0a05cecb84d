// Memory for a thread's rows, which outlives a call, because fresh pages cost more than a small rollout.
#pragma once
#include <sys/mman.h>

#include <cstdlib>
#include <cstring>
#include <new>

#include "rows.h"

class Store {
 public:
  ~Store() { std::free(rows); }

  Row* with_room_for(size_t count) {
    if (count * sizeof(Row) <= bytes) return static_cast<Row*>(rows);
    std::free(rows), rows = nullptr, bytes = 0;
    // A long tape passes through a new small page every few rows, and finding each takes longer than using it.
    const size_t page = count * sizeof(Row) < HUGE_PAGE / 8 ? sizeof(Row) : HUGE_PAGE;
    const size_t wanted = (count * sizeof(Row) + page - 1) / page * page;
    if (posix_memalign(&rows, page, wanted)) throw std::bad_alloc();
#if defined(MADV_HUGEPAGE)
    if (page == HUGE_PAGE) madvise(rows, wanted, MADV_HUGEPAGE);
#endif
    return static_cast<Row*>(std::memset(rows, 0, bytes = wanted));
  }

 private:
  static constexpr size_t HUGE_PAGE = 2 << 20;
  void* rows = nullptr;
  size_t bytes = 0;
};
