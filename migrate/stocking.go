package migrate

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/dustin/go-humanize"

	"handoff/internal/config"
	"handoff/internal/virt"
	"handoff/reduce"
	"handoff/storage"
)

// A stocking takes what a peer sends ahead: a guest's blocks for its cache, or a base.
type stocking struct {
	*visit
	ctx    context.Context
	cancel context.CancelCauseFunc

	cache    *storage.Cache
	delivery *storage.Delivery // nil for a guest
}

func newStocking(v *visit) *stocking {
	s := &stocking{visit: v}
	s.ctx, s.cancel = context.WithCancelCause(v.session.Context())
	return s
}

func (s *stocking) begin(r *stockRequest) (answer reply, err error) {
	free, _, err := storage.FreeSpace(s.host.StateDir)
	if err != nil {
		return answer, err
	}
	sink := reduce.Discard
	if r.UUID != "" {
		err = s.beginGuest(r, free, &answer)
	} else if err = s.beginBase(r, &answer); err == nil {
		sink = deliverySink{reduce.Discard, s.delivery}
	}
	if errors.Is(err, storage.ErrHasBase) {
		return answer, nil
	} else if err != nil {
		return answer, err
	}
	intake, err := s.host.openIntake(r.streamOffer, s.cache, free, &answer)
	if err != nil {
		return answer, err
	}
	go func() {
		defer intake.close()
		s.cancel(intake.run(s.ctx, s.session, sink, func(reduce.Mode) bool { return true }))
	}()
	return answer, nil
}

func (s *stocking) beginGuest(r *stockRequest, free int64, answer *reply) error {
	if !virt.IsUUID(r.UUID) || len(slices.Concat(r.Disks...)) > maxLayers {
		return errors.New("the request is malformed")
	}
	for _, files := range r.Disks {
		answer.Fates = append(answer.Fates, s.planFiles(files)...)
	}
	s.host.claiming.Lock()
	defer s.host.claiming.Unlock()
	if s.host.Receiving(r.UUID) {
		return errors.New("a handoff is bringing this guest right now")
	}
	s.cache = s.host.openCache(r.UUID, r.Name, free)
	go func() {
		<-s.cache.Closed()
		s.cancel(errors.New("a handoff, or another `handoff warm`, has taken over this guest's cache"))
	}()
	return nil
}

// planFiles says which files of a disk a handoff would have to send.
func (s *stocking) planFiles(files []stockFile) (fates []layerFate) {
	covered := false
	for _, file := range files {
		fate := layerFate{Way: wayFile}
		switch path, err := storage.Confine(file.Path, s.host.config().PeerDirectories()); {
		case covered:
			fate.Way = wayUnused
		case err != nil:
		case s.host.isShared(file.Proof, file.Path, path):
			fate.Way = wayShared
		case !file.Writable:
			// That also makes it a base.
			if _, err := s.host.Catalog.Identify(s.ctx, storage.Layer{Path: path, Format: file.Format}); err == nil {
				fate.Way, covered = wayPresent, true
			}
		}
		fates = append(fates, fate)
	}
	return fates
}

func (s *stocking) beginBase(r *stockRequest, answer *reply) (err error) {
	if err := config.CheckName(r.Name); err != nil {
		return err
	}
	if s.delivery, err = s.host.Catalog.Receive(r.Name, r.Parts); err != nil {
		return err
	}
	s.cache, answer.Received = &storage.Cache{}, s.delivery.Received()
	return nil
}

func (s *stocking) finish() (answer reply, err error) {
	switch {
	case s.cache == nil:
		return answer, errors.New("the request is out of turn")
	case s.delivery != nil:
		return answer, s.delivery.Finish(s.ctx)
	}
	if s.cache.Prune(); s.cache.Refused() > 0 {
		answer.Warning = fmt.Sprintf("the peer had no room for %s; raise cache_quota there, or free some space", humanize.IBytes(uint64(s.cache.Refused())))
	}
	return answer, context.Cause(s.ctx)
}

func (s *stocking) end() {
	s.cancel(errors.New("the session has ended"))
	if s.delivery != nil {
		s.delivery.Close()
	} else if s.cache != nil {
		s.cache.Close()
	}
}

// A deliverySink needs no zeroes written, as its files are new.
type deliverySink struct {
	reduce.Sink
	delivery *storage.Delivery
}

func (s deliverySink) Write(space reduce.Space, offset int64, data []byte) error {
	return s.delivery.Write(int(space), offset, data)
}
