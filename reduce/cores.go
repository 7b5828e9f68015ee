package reduce

import (
	"context"
	"fmt"
	"maps"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// Cores is a number of compressors that encoders take turns to use. Sharing it
// bounds CPU and memory however many encoders run.
type Cores struct {
	// turns has a token for each core that is idle. It is never closed.
	turns    chan struct{}
	idle     *coreStack
	encoders atomic.Int64
}

// A coreStack gives out the core that was used last, so only as many as the work needs get tables.
type coreStack struct {
	mu    sync.Mutex
	cores []*core
}

// A core keeps the compressors' tables and buffers from one segment to the next.
type core struct {
	zstd                      map[zstdKind]*zstdEncoder
	mapped                    []byte
	dictionary, plain, packed []byte
	segments                  int
}

func newCore() *core { return &core{zstd: map[zstdKind]*zstdEncoder{}} }

// dropIdleTables frees those of modes that are no longer in use. All of zstd's together would
// bring the heap to its limit, where the collector runs without a pause.
func (c *core) dropIdleTables() {
	const idleSegments = 16
	maps.DeleteFunc(c.zstd, func(_ zstdKind, e *zstdEncoder) bool { return c.segments-e.lastSegment > idleSegments })
}

// workspace returns room for liblzma's tables, or nil if there is none. They are read at
// random, which is quicker on huge pages. Only what a segment touches becomes resident.
func (c *core) workspace() []byte {
	const size = 14 * (maxDictionary + maxContent)
	if c.mapped == nil {
		c.mapped, _ = unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE|unix.MAP_NORESERVE)
		_ = unix.Madvise(c.mapped, unix.MADV_HUGEPAGE) // If the kernel refuses, small pages work too.
	}
	return c.mapped
}

// NewCores returns count compressors.
func NewCores(count int) *Cores {
	c := &Cores{turns: make(chan struct{}, count), idle: &coreStack{}}
	for range count {
		c.turns <- struct{}{}
	}
	return c
}

// Count returns how many there are.
func (c *Cores) Count() int { return cap(c.turns) }

// join counts an encoder until it leaves. The last to do so frees the tables.
func (c *Cores) join() (leave func()) {
	c.encoders.Add(1)
	return func() {
		if c.encoders.Add(-1) == 0 {
			c.idle.free()
		}
	}
}

// use runs work on one thread, so that threadTime can measure it.
func (c *Cores) use(ctx context.Context, work func(*core) error) error {
	select {
	case <-c.turns:
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	defer func() { c.turns <- struct{}{} }()
	taken := c.idle.pop()
	defer c.idle.push(taken)
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	return work(taken)
}

func (s *coreStack) pop() *core {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.cores) == 0 {
		return newCore()
	}
	last := len(s.cores) - 1
	taken := s.cores[last]
	s.cores = s.cores[:last]
	return taken
}

func (s *coreStack) push(idle *core) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.cores = append(s.cores, idle)
}

func (s *coreStack) free() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, idle := range s.cores {
		if idle.mapped != nil {
			_ = unix.Munmap(idle.mapped) // This fails only for memory that is not mapped.
		}
	}
	s.cores = nil
}

func threadTime() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &now) // Linux always has this clock
	return time.Duration(now.Nano())
}

// pack falls back to no compression where that is smaller. The frame lasts only while the core is held.
func (c *core) pack(mode Mode, dictionary, plain []byte) (*frame, error) {
	c.segments++
	c.dropIdleTables()
	packed, err := codecs[mode.Codec].pack(c, int(mode.Level), dictionary, plain)
	if err != nil {
		return nil, fmt.Errorf("compress with %s: %w", mode, err)
	}
	if len(packed) > len(plain) {
		mode, packed = Mode{Delta: mode.Delta}, plain
	}
	return &frame{header: header{Mode: mode, PlainSize: uint32(len(plain))}, packed: packed}, nil
}
