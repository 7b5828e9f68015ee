package migrate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"handoff/reduce"
	"handoff/storage"
)

// A sink takes the decoder's verified writes to QEMU and to the disks.
type sink struct{ *incoming }

func (s sink) do(work func() error) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	if s.stopped || s.sealed.isSet() {
		return errors.Join(context.Cause(s.ctx), errors.New("data came after the end"))
	}
	return work()
}

// handOn is do for work that QEMU or a disk should take at once.
func (s sink) handOn(work func() error) error {
	s.writingSince.Store(new(time.Now()))
	defer s.writingSince.Store(nil)
	return s.do(work)
}

func (s sink) to(space reduce.Space, write func(storage.Writer) error) error {
	return s.handOn(func() error {
		if space == memorySpace {
			return blameQEMU(write(s.qemu.Load().memory))
		}
		if int(space) <= len(s.layers) {
			switch layer := s.layers[space-1]; {
			case layer.file != nil && (layer.isWritable() || !s.filesArrived):
				return layer.explain(write(layer.file))
			case layer.thin != nil:
				return layer.explain(write(layer.thin))
			}
		}
		return fmt.Errorf("data came for space %d, which takes none", space)
	})
}

func (s sink) Write(space reduce.Space, offset int64, data []byte) error {
	return s.to(space, func(w storage.Writer) error { return w.Write(offset, data) })
}

func (s sink) Zero(space reduce.Space, offset, length int64) error {
	return s.to(space, func(w storage.Writer) error { return w.Zero(offset, length) })
}

// Opaque flushes, since whatever QEMU may be waiting for ends in opaque bytes.
func (s sink) Opaque(_ reduce.Space, data []byte) error {
	return s.handOn(func() error {
		q := s.qemu.Load()
		q.fed.Do(func() { q.shortenQueue(s.definition.Name) }) // by now QEMU has accepted the socket
		return blameQEMU(cmp.Or(q.memory.Opaque(data), q.memory.Flush()))
	})
}

func (s sink) Barrier(_ reduce.Space, barrier reduce.Barrier) error {
	return s.do(func() error {
		switch {
		case barrier == filesSent && !s.filesArrived:
			s.filesArrived = true
			if err := s.finishFixedFiles(); err != nil {
				return err
			}
			return s.openMirrors()
		case barrier == mirrorsReady:
			return s.settleMirrors(false)
		case barrier == allSent && s.filesArrived:
			if err := cmp.Or(s.qemu.Load().endMemory(), s.settleMirrors(true)); err != nil {
				return err
			}
			s.sealed.set()
			return nil
		}
		return errors.New("the source's barriers are out of turn")
	})
}
