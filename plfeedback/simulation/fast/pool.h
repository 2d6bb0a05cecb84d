// Threads that share out numbered jobs.
// OpenMP would wait at a barrier for every thread, which on a busy machine costs far more than a small rollout.
// Here the caller works too, and waits only for jobs that have been started.
#pragma once
#include <unistd.h>

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <functional>
#include <mutex>
#include <thread>

class Pool {
 public:
  using Job = std::function<void(int64_t)>;

  // Calls job(0) to job(count - 1), on up to `threads` threads.
  static void run(int64_t count, int64_t threads, const Job& job) {
    static std::atomic<bool> in_use{false};
    if (threads < 2 || count < 2 || in_use.exchange(true)) {
      for (int64_t index = 0; index < count; ++index) job(index);
      return;
    }
    // Never freed, since its threads never end. A forked child has none of them, and starts again.
    static Pool* pool = nullptr;
    if (!pool || pool->process != getpid()) pool = new Pool;
    pool->share(count, threads - 1, job);
    in_use = false;
  }

 private:
  const pid_t process = getpid();
  std::mutex mutex;
  std::condition_variable posted;
  const Job* job = nullptr;
  int64_t next = 0, count = 0, helpers = 0, helpers_wanted = 0;
  std::atomic<int64_t> round{0}, finished{0};

  // Spinning on system calls alone would slow down a thread that shares this one's core.
  static void idle() {
#if defined(__SSE2__)
    for (int i = 0; i < 200; ++i) __builtin_ia32_pause();
#endif
    std::this_thread::yield();
  }

  void share(int64_t jobs, int64_t wanted, const Job& function) {
    {
      std::lock_guard<std::mutex> lock(mutex);
      job = &function, next = 0, count = jobs, helpers_wanted = wanted, finished = 0;
      ++round;
    }
    try {
      for (; helpers < wanted; ++helpers) std::thread(&Pool::help, this, helpers).detach();
    } catch (const std::system_error&) {  // Fewer threads give the same result.
    }
    posted.notify_all();
    work(-1);
    while (finished < jobs) idle();
  }

  void work(int64_t helper) {
    for (std::unique_lock<std::mutex> lock(mutex); next < count && helper < helpers_wanted; lock.lock()) {
      const int64_t index = next++;
      const Job& function = *job;
      lock.unlock();
      function(index);
      ++finished;
    }
  }

  void help(int64_t helper) {
    for (;;) {
      const int64_t seen = round;
      work(helper);
      // The next iteration is usually moments away, and waking from sleep is slow.
      const auto until = std::chrono::steady_clock::now() + std::chrono::milliseconds(10);
      while (round == seen && std::chrono::steady_clock::now() < until) idle();
      std::unique_lock<std::mutex> lock(mutex);
      posted.wait(lock, [&] { return round != seen; });
    }
  }
};
