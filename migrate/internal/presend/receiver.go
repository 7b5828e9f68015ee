package presend

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/dustin/go-humanize"

	"handoff/internal/configfile"
	"handoff/internal/link"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/pipeline"
	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/protocol"
	"handoff/reduce"
	"handoff/storage"
)

// A CacheOpener opens a guest's cache, unless a handoff is using it.
type CacheOpener func(owner local.CacheOwner, free int64) (*storage.Cache, error)

// A Receiver takes what a peer sends ahead. Its session calls Begin, Finish and End, in that order.
type Receiver struct {
	host       *local.Host
	session    *link.Session
	hasLookups bool
	ctx        context.Context
	cancel     context.CancelCauseFunc

	cache *storage.Cache
	// base and endPush are nil for a guest.
	base       *storage.Delivery
	endPush    func()
	isComplete bool
}

// NewReceiver returns a receiver on a session.
func NewReceiver(host *local.Host, session *link.Session, extensions protocol.Extensions) *Receiver {
	r := &Receiver{host: host, session: session, hasLookups: extensions.Has(protocol.Lookups)}
	r.ctx, r.cancel = context.WithCancelCause(session.Context())
	return r
}

// Context ends if the receiver fails.
func (r *Receiver) Context() context.Context { return r.ctx }

// Stop has the receiver fail.
func (r *Receiver) Stop(cause error) { r.cancel(cause) }

// IsComplete reports whether this host has kept all that the peer had to send.
func (r *Receiver) IsComplete() bool { return r.isComplete }

// Begin answers the request, and starts to decode.
func (r *Receiver) Begin(
	request *protocol.PresendRequest, planner *plan.Planner, openCache CacheOpener,
) (reply protocol.Reply, err error) {
	free, _, err := storage.FreeSpace(r.host.StateDir)
	if err != nil {
		return reply, err
	}
	sink := reduce.Discard
	if request.UUID != "" {
		reply.Plans, err = r.beginGuest(request, planner, openCache, free)
		if err == nil && request.KeepsToRoom && !request.IsTrial {
			reply.Room = new(r.cache.Room())
			sink = cacheSink{reduce.Discard, r.cache}
		}
	} else {
		reply.Received, err = r.beginBase(request)
		sink = baseSink{reduce.Discard, r.base}
	}
	if errors.Is(err, storage.ErrHasBase) {
		r.isComplete = true
		return reply, nil
	} else if err != nil {
		return reply, err
	}
	decoder, err := pipeline.NewReceiver(r.host, request.DedupOffer, r.cache, free)
	if err != nil {
		return reply, err
	}
	if r.hasLookups {
		scope := r.describeGuest(request)
		decoder.OpenDedupSources(scope)
		reply.Lineage = r.cache.Lineage()
	}
	decoder.Answer(&reply)
	go func() {
		defer decoder.Close()
		r.cancel(decoder.Run(r.ctx, r.session, sink))
	}()
	return reply, nil
}

func (r *Receiver) describeGuest(request *protocol.PresendRequest) pipeline.LookupScope {
	visitor := pipeline.LookupScope{UUID: request.UUID, IsTrial: request.IsTrial}
	visitor.Neighbours, _ = r.host.Domains(r.ctx) // Without them, fewer blocks are found here.
	for _, file := range slices.Concat(request.Disks...) {
		visitor.Paths = append(visitor.Paths, file.Path)
	}
	return visitor
}

func (r *Receiver) beginGuest(
	request *protocol.PresendRequest, planner *plan.Planner, openCache CacheOpener, free int64,
) (plans []protocol.LayerPlan, err error) {
	if !domxml.IsUUID(request.UUID) || len(slices.Concat(request.Disks...)) > protocol.MaxLayers {
		return nil, errors.New("the request is malformed")
	}
	for _, files := range request.Disks {
		plans = append(plans, planner.Predict(r.ctx, files)...)
	}
	if request.IsTrial && r.hasLookups {
		r.cache = &storage.Cache{} // Opening the guest's own would take it from a warming.
		return plans, nil
	}
	owner := local.CacheOwner{UUID: request.UUID, Name: request.Name, HasEncryptedDisk: request.HasEncryptedDisk}
	r.cache, err = openCache(owner, free)
	if err != nil {
		return nil, err
	}
	if r.hasLookups {
		if err := pipeline.FollowGroup(r.host, request.UUID, request.Name, request.Group); err != nil {
			return nil, fmt.Errorf("note the guest's group: %w", err)
		}
	}
	go func() {
		<-r.cache.Closed()
		r.cancel(errors.New("a handoff, or another `handoff warm`, has taken over this guest's cache"))
	}()
	return plans, nil
}

func (r *Receiver) beginBase(request *protocol.PresendRequest) (received []int64, err error) {
	if err := configfile.CheckName(request.Name); err != nil {
		return nil, err
	}
	stop := func() { r.cancel(errors.New("another `handoff base push` has taken over this base")) }
	r.endPush, err = r.host.Pushes.TakeOver(r.ctx, local.Push{Peer: r.session.Peer().Key, Base: request.Name}, stop)
	if err != nil {
		return nil, err
	}
	r.base, err = r.host.Catalog.Receive(request.Name, request.Parts)
	if err != nil {
		return nil, err
	}
	r.cache = &storage.Cache{}
	return r.base.Received(), nil
}

// Finish makes what has come durable.
func (r *Receiver) Finish(done protocol.PresendDone) (reply protocol.Reply, err error) {
	defer func() { r.isComplete = err == nil && reply.Warning == "" }()
	switch {
	case r.cache == nil:
		return reply, errors.New("the request is out of turn")
	case r.base != nil:
		return reply, r.base.Finish(r.ctx)
	}
	if !done.IsPartial {
		r.cache.Prune()
	}
	if err := r.cache.Sync(); err != nil {
		return reply, cmp.Or(context.Cause(r.ctx), err)
	}
	reply.Room = new(r.cache.Room())
	if refused := r.cache.Refused(); refused > 0 {
		reply.Warning = fmt.Sprintf("the peer had no room for %s; raise cache_quota there, or free some space",
			humanize.IBytes(uint64(refused)))
	}
	return reply, context.Cause(r.ctx)
}

// End lets go of the cache or the base.
func (r *Receiver) End() {
	r.cancel(errors.New("the session has ended"))
	if r.base != nil {
		r.base.Close()
	} else if r.cache != nil {
		r.cache.Close()
	}
	if r.endPush != nil {
		r.endPush()
	}
}

// A baseSink needs no zeroes written, as its files are new.
type baseSink struct {
	reduce.Sink
	base *storage.Delivery
}

func (s baseSink) Write(space reduce.Space, offset int64, data []byte) error {
	return s.base.Write(int(space), offset, data)
}
