package destination

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"handoff/internal/syncx"
	"handoff/migrate/internal/destination/disks"
	"handoff/migrate/internal/destination/incoming"
	"handoff/migrate/internal/protocol"
	"handoff/reduce"
	"handoff/storage"
)

var errNoQEMU = errors.New("memory came for a guest that is shut off")

// A sink takes the decoder's verified writes to QEMU and to the disks. A block's way ends here:
//
//	memory  a qemu.Builder writes QEMU's stream again, the same to the byte
//	mirror  an NBD client writes to QEMU, which has the image open
//	file    it is written directly; QEMU reads it anew before it uses it
type sink struct {
	ctx   context.Context
	disks *disks.Receiver
	// qemu returns nil for a guest that is shut off.
	qemu        func() *incoming.QEMU
	restartQEMU func() error
	// filesWhole is set once the read-only files are, and are durable.
	filesWhole *syncx.Latch
	// complete is set once all has come, and QEMU has taken it.
	complete *syncx.Latch
	// writingSince is nil unless data is being handed on.
	writingSince atomic.Pointer[time.Time]

	mu           sync.Mutex // held while the sink works
	isStopped    bool
	filesArrived bool
}

func newSink(t *transfer) *sink {
	return &sink{
		ctx: t.ctx, disks: t.disks, qemu: t.qemu.Load, restartQEMU: t.restartQEMU,
		filesWhole: syncx.NewLatch(), complete: syncx.NewLatch(),
	}
}

func (s *sink) Write(space reduce.Space, offset int64, data []byte) error {
	return s.writeTo(space, func(w storage.Writer) error { return w.Write(offset, data) })
}

func (s *sink) Zero(space reduce.Space, offset, length int64) error {
	return s.writeTo(space, func(w storage.Writer) error { return w.Zero(offset, length) })
}

func (s *sink) Opaque(_ reduce.Space, data []byte) error {
	if s.qemu() == nil {
		return errNoQEMU
	}
	return s.write(func() error { return s.qemu().WriteOpaque(data) })
}

func (s *sink) writeTo(space reduce.Space, write func(storage.Writer) error) error {
	if space == protocol.MemorySpace && s.qemu() == nil {
		return errNoQEMU
	}
	return s.write(func() error {
		if space == protocol.MemorySpace {
			return incoming.MarkFailure(write(s.qemu().Memory))
		}
		return s.disks.WithWriter(space, s.filesArrived, write)
	})
}

func (s *sink) Barrier(_ reduce.Space, barrier reduce.Barrier) error {
	return s.work(func() error {
		switch {
		case barrier == protocol.FilesSent && !s.filesArrived:
			s.filesArrived = true
			return s.beginMirrors()
		case barrier == protocol.MirrorsReady:
			return s.disks.WriteDeferredZeroes(false)
		case barrier == protocol.AllSent && s.filesArrived:
			return s.endStreams()
		}
		return disks.ErrBarrierOutOfTurn
	})
}

// beginMirrors comes after the read-only files, since a mirror is compared with its backing file.
func (s *sink) beginMirrors() error {
	qemuIsStale, err := s.disks.FinishReadOnly()
	if err != nil {
		return err
	}
	s.filesWhole.Set()
	if s.qemu() == nil {
		return nil
	}
	if qemuIsStale {
		if err := s.restartQEMU(); err != nil {
			return err
		}
	}
	return s.disks.OpenMirrors(s.qemu().Exports)
}

func (s *sink) endStreams() error {
	if qemu := s.qemu(); qemu != nil {
		if err := qemu.EndMemory(); err != nil {
			return err
		}
	}
	if err := s.disks.FinishMirrors(); err != nil {
		return err
	}
	s.complete.Set()
	return nil
}

// write is work that QEMU or a disk should take at once, so blockedFor times it.
func (s *sink) write(do func() error) error {
	s.writingSince.Store(new(time.Now()))
	defer s.writingSince.Store(nil)
	return s.work(do)
}

func (s *sink) work(do func() error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.isStopped || s.complete.IsSet() {
		return errors.Join(context.Cause(s.ctx), errors.New("data came after the end"))
	}
	return do()
}

// blockedFor returns how long the sink has been handing on its present piece of data.
func (s *sink) blockedFor() time.Duration {
	if since := s.writingSince.Load(); since != nil {
		return time.Since(*since)
	}
	return 0
}

// stop waits for the work in hand, and refuses any more.
func (s *sink) stop() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.isStopped = true
}
