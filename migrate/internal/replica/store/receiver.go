package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"handoff/internal/fault"
	"handoff/internal/link"
	"handoff/migrate/internal/pipeline"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/replica/sums"
	"handoff/reduce"
	"handoff/storage"
)

var (
	errMalformed = errors.New("the request is malformed")
	errOutOfTurn = errors.New("the request is out of turn")
)

// A Receiver takes one round. Its session calls Begin, then Answer for each request, and End.
type Receiver struct {
	service *Service
	session *link.Session
	ctx     context.Context
	cancel  context.CancelCauseFunc

	// record is nil unless the receiver has the replica to itself, until release is called.
	record  *record
	release func()
	disks   []protocol.ReplicaDisk
	// intact are the digests of the newest point's files.
	intact     map[string]string
	isComplete bool

	// mu guards the layers' writers, which the decoder uses too.
	mu sync.Mutex
	// layers are in the order of disks. There are none once they have been closed.
	layers []*servedLayer
	room   roomGuard
}

// NewReceiver returns a receiver on a session.
func (s *Service) NewReceiver(session *link.Session) *Receiver {
	r := &Receiver{service: s, session: session, release: func() {}}
	r.ctx, r.cancel = context.WithCancelCause(session.Context())
	return r
}

// Context ends if the receiver fails.
func (r *Receiver) Context() context.Context { return r.ctx }

// Stop has the receiver fail.
func (r *Receiver) Stop(cause error) { r.cancel(cause) }

// IsComplete reports whether the round has made its point.
func (r *Receiver) IsComplete() bool { return r.isComplete }

func (r *Receiver) save() error { return r.service.records.save(r.record) }

// Begin opens the layers, and starts to decode.
func (r *Receiver) Begin(peer string, request *protocol.ReplicaRequest) (reply protocol.Reply, err error) {
	begin := request.Begin
	if err := checkDisks(begin.Disks); err != nil {
		return reply, err
	}
	r.record, r.release, err = r.service.takeFor(r.ctx, peer, request.UUID, r.cancel)
	if errors.Is(err, errNoReplica) && begin.IsPartial {
		r.record, err = r.service.beginPartial(peer, request.UUID, pathOfLargest(begin.Disks))
	}
	switch {
	case errors.Is(err, errNoReplica):
		return reply, fmt.Errorf("%w any more; to start a new one, remove it at the source and add it again", err)
	case err != nil:
		return reply, err
	case begin.IsPartial && r.record.Partial == nil:
		return reply, errors.New("it has a replica of this guest, which only that replica's own rounds may change")
	}
	r.record.noteUse(begin.Name)
	r.record.Map, r.record.Generation = request.Map, request.Generation
	if begin.Options != nil {
		r.record.Options = *begin.Options
	}
	r.disks, r.room = begin.Disks, roomGuard{dir: r.record.Directory}
	if err := r.openLayers(); err != nil {
		return reply, cmp.Or(context.Cause(r.ctx), err)
	}
	for _, disk := range r.disks {
		reply.Replica.States = append(reply.Replica.States, r.record.Unfinished.layer(disk.Target).DiskState)
	}
	r.intact = r.record.intactFiles()
	reply.Replica.Files = r.intact
	return reply, r.startDecoder(begin.DedupOffer, &reply)
}

func (r *Receiver) openLayers() error {
	if _, err := r.record.tidy(r.ctx, r.save); err != nil {
		return err
	}
	if err := checkRoom(r.record.Directory, 0); err != nil {
		return err
	}
	for _, seed := range r.record.Seeds {
		if err := r.service.checkSeed(r.ctx, r.record.UUID, seed); err != nil {
			return err
		}
	}
	if err := r.record.checkEncryption(r.disks); err != nil {
		return err
	}
	if err := r.service.records.provideKey(r.record, r.disks); err != nil {
		return err
	}
	disks := r.service.withUsableTemplates(r.ctx, r.record, r.disks)
	if err := r.record.openLayers(r.ctx, disks, r.save); err != nil {
		return err
	}
	for _, disk := range r.disks {
		image := r.record.imageToWrite(disk.Target)
		served, err := serve(r.ctx, r.record.Directory, image, r.record.keyOf(disk.Target))
		if err != nil {
			return err
		}
		r.layers = append(r.layers, served)
	}
	return nil
}

// startDecoder gives the decoder no cache, since the replica is the one place for the guest's blocks.
func (r *Receiver) startDecoder(offer protocol.DedupOffer, reply *protocol.Reply) error {
	host := r.service.host
	free, _, err := storage.FreeSpace(host.StateDir)
	if err != nil {
		return err
	}
	scope, err := r.lookupScope(offer.Group)
	if err != nil {
		return err
	}
	decoder, err := pipeline.NewReceiver(host, offer, &storage.Cache{}, free)
	if err != nil {
		return err
	}
	decoder.OpenDedupSources(scope)
	decoder.Answer(reply)
	go func() {
		defer decoder.Close()
		r.cancel(decoder.Run(r.ctx, r.session, sink{reduce.Discard, r}))
	}()
	return nil
}

// Answer answers any request of the round after Begin.
func (r *Receiver) Answer(request *protocol.ReplicaRequest) (reply protocol.Reply, err error) {
	switch {
	case len(r.layers) == 0:
		err = errOutOfTurn
	case request.Sums != nil:
		reply.Replica.Sums, err = r.answerSums(request.Sums)
	case request.Keep != nil:
		err = r.keep(request.Keep.States)
	case request.Commit != nil:
		reply.Warning, err = r.commit(request.Commit)
		if err == nil {
			reply.Replica.Point = r.record.pointID(r.record.newest())
		}
	default:
		err = errOutOfTurn
	}
	if err != nil && r.ctx.Err() != nil {
		err = context.Cause(r.ctx)
	}
	return reply, err
}

func (r *Receiver) answerSums(asked *protocol.SumsQuery) ([]byte, error) {
	if int(asked.Disk) >= len(r.disks) {
		return nil, errMalformed
	}
	query, err := sums.ParseQuery(asked.Level, asked.Salt, asked.Extents, r.disks[asked.Disk].Size)
	if err != nil {
		return nil, err
	}
	// Only that level asks about what this session has just written.
	if query.Level == sums.All {
		if err := r.flush(); err != nil {
			return nil, err
		}
	}
	return query.Answer(r.ctx, r.layers[asked.Disk].reader)
}

func (r *Receiver) flush() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	for i, served := range r.layers {
		if err := served.writer.Flush(); err != nil {
			return fmt.Errorf("write the replica of disk %s: %w", r.disks[i].Target, err)
		}
	}
	return nil
}

func (r *Receiver) keep(states []protocol.DiskState) error {
	const longestName = 128
	isMalformed := func(state protocol.DiskState) bool { return len(state.Since) > longestName }
	if len(states) != len(r.disks) || slices.ContainsFunc(states, isMalformed) {
		return errMalformed
	}
	if err := r.flush(); err != nil {
		return err
	}
	for i, disk := range r.disks {
		r.record.Unfinished.layer(disk.Target).DiskState = states[i]
	}
	r.record.noteUse(r.record.Name)
	if err := r.save(); err != nil {
		return err
	}
	fault.Reach(fault.Kept)
	return nil
}

func (r *Receiver) closeLayers() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, served := range r.layers {
		served.close()
	}
	r.layers = nil
}

// End lets go of the replica. A round that has failed here leaves its cause in the record.
func (r *Receiver) End(cause error) {
	r.cancel(errors.New("the session has ended"))
	r.closeLayers()
	defer r.release()
	if r.record != nil && !r.isComplete && r.session.Context().Err() == nil && !errors.Is(cause, errTakenOver) {
		r.record.Problem = cause.Error()
		_ = r.save() // The source is told of the cause in any case.
	}
}
