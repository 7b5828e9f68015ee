package destination

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"handoff/internal/control"
	"handoff/internal/fault"
	"handoff/internal/syncx"
	"handoff/internal/virt/domxml"
	"handoff/migrate/commit"
	"handoff/migrate/internal/destination/disks"
	"handoff/migrate/internal/destination/incoming"
	"handoff/migrate/internal/journal"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/notify"
	"handoff/migrate/internal/pipeline"
	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/rpc"
	"handoff/storage"
)

// A transfer goes through these phases, each begun by the source's request of that name. It
// can fail in any of them.
//
//	planning   each layer gets its action; nothing changes               plan.go
//	    │  prepare
//	receiving  the journal is written and empty disks are put in place   claim.go
//	    │      libvirt starts a paused QEMU                              start.go
//	    │      segments are decoded into QEMU and the disks              sink.go
//	    │  finish
//	holding    all is verified and durable, and the guest stays paused   finish.go
//	           until the source says which copy lives                    settlement.go
type phase int

const (
	planning phase = iota
	receiving
	holding
)

const (
	// A failure is reported after the clear-up, so that virsh finds nothing left. A libvirtd
	// that is down must not delay the report for long.
	reportLimit    = 700 * time.Millisecond
	heartbeatEvery = 250 * time.Millisecond
)

// A transfer receives one guest. Only its session's goroutine calls its methods, but for
// those that say otherwise.
type transfer struct {
	*transferHandle
	service *Service
	host    *local.Host
	link    *peerLink
	planner *plan.Planner
	ctx     context.Context
	phase   phase
	// isAgreed means that the latest plan met no obstacle.
	isAgreed bool
	// reserved has the read-only files that no other transfer may look at yet.
	reserved map[string]*reservation

	guest *guest
	disks *disks.Receiver
	sink  *sink
	// qemu is replaced if it has to be started again.
	qemu  atomic.Pointer[incoming.QEMU]
	cache *storage.Cache

	scripts    *notify.Scripts // nil until it is being prepared
	settlement *Settlement     // nil until there is something to undo
}

// A transferHandle lets a settlement end its transfer, and know when that has let go of the disks.
type transferHandle struct {
	cancel context.CancelCauseFunc
	ended  *syncx.Latch
	// These may be used once it has ended.
	endedAt    time.Time
	neverWrote func(storage.Replacement) bool
}

func newTransfer(service *Service, link *peerLink) *transfer {
	host := service.host
	ctx, cancel := context.WithCancelCause(link.Context())
	t := &transfer{service: service, host: host, link: link, planner: plan.NewPlanner(host, link.extensions), ctx: ctx}
	t.disks = disks.NewReceiver(host.Tracker, t.planner)
	t.sink = newSink(t)
	t.transferHandle = &transferHandle{cancel: cancel, ended: syncx.NewLatch(), neverWrote: t.disks.NeverWrote}
	return t
}

func (t *transfer) answer(request protocol.Request) (protocol.Reply, error) {
	switch {
	case request.Plan != nil && t.phase == planning:
		return t.plan(request.Plan)
	case request.Prepare != nil && t.phase == planning && t.isAgreed:
		return t.prepare(request.Prepare)
	case request.BasesCopied != nil && t.phase == receiving:
		return protocol.Reply{Damaged: t.disks.DamageInBases()}, context.Cause(t.ctx)
	case request.Finish != nil && t.phase == receiving:
		return t.finish(request.Finish)
	case request.StillHeld != nil && t.phase == holding:
		return protocol.Reply{}, t.checkHolding()
	}
	return protocol.Reply{}, errOutOfTurn
}

func (t *transfer) prepare(request *protocol.PrepareRequest) (reply protocol.Reply, err error) {
	t.phase = receiving
	hasLookups := t.link.extensions.Has(protocol.Lookups)
	if hasLookups {
		if err := pipeline.FollowGroup(t.host, t.guest.UUID, t.guest.Name, request.Group); err != nil {
			return reply, fmt.Errorf("note the guest's group: %w", err)
		}
	}
	if t.guest.isOffline() {
		reply.Libvirt, err = t.startQEMU()
		return reply, err
	}
	if t.guest.mayPostCopy {
		t.link.SetPatience(max(protocol.PostCopyTimeout, t.host.Settings().LinkTimeout.Duration))
	}
	handoff := journal.Handoff{
		ID: t.guest.request.ID, Domain: t.guest.Name, UUID: t.guest.UUID, Peer: t.link.peer, Started: time.Now(),
	}
	t.scripts = notify.NewScripts(t.host, handoff, commit.Move)
	if err := t.scripts.Start(t.ctx); err != nil {
		return reply, err
	}
	if err := t.applyPlan(request); err != nil {
		return reply, err
	}
	if err := t.makeRoom(); err != nil {
		return reply, err
	}
	free, err := plan.SpaceLeft(t.host.StateDir, t.disks.Layers())
	if err != nil {
		return reply, err
	}
	// This comes before the claim, which moves aside the disks that the guest left here.
	t.cache = t.openCache(free)
	if err := t.claim(handoff); err != nil {
		return reply, err
	}
	if err := t.openTether(); err != nil {
		return reply, err
	}
	reply.Libvirt, err = t.startQEMU()
	if err != nil {
		return reply, err
	}
	if err := t.awaitHomeNetworks(); err != nil {
		return reply, err
	}
	fault.Reach(fault.Prepared)
	decoder, err := pipeline.NewReceiver(t.host, request.DedupOffer, t.cache, free)
	if err != nil {
		return reply, err
	}
	if hasLookups {
		decoder.OpenDedupSources(pipeline.LookupScope{
			UUID: t.guest.UUID, Paths: t.disks.Paths(), Neighbours: t.guest.neighbours, Files: t.olderCopies(),
		})
	}
	decoder.Answer(&reply)
	err = t.disks.OpenFiles(t.ctx, request.BaseOf, decoder.Indexes, t.cancel)
	if err != nil {
		t.cancel(err)
	}
	go t.decode(decoder)
	t.settlement.Progress.Advance(control.Copying)
	return reply, err
}

// openCache gives the cache of a guest with a replica no room, since that is the one place for its disks' blocks.
func (t *transfer) openCache(free int64) *storage.Cache {
	if t.guest.hasReplica() {
		free = 0
	}
	return t.host.OpenGuestCache(t.cacheOwner(), free)
}

// cacheOwner goes by the source's disks too, since --xml may give the guest others here.
func (t *transfer) cacheOwner() local.CacheOwner {
	owner := local.CacheOwnerOf(t.guest.Definition)
	for _, disk := range t.guest.request.Disks {
		for _, l := range disk.Layers {
			owner.HasEncryptedDisk = owner.HasEncryptedDisk || l.LUKS != ""
		}
	}
	return owner
}

func (t *transfer) applyPlan(request *protocol.PrepareRequest) error {
	xml, err := domxml.EditDisks(t.guest.migration.Get(rpc.DomainXML), t.disks.Edits())
	if err != nil {
		return err
	}
	xml, err = domxml.WithOverlays(xml, t.disks.Stacks())
	if err != nil {
		return err
	}
	t.guest.migration.Set(rpc.DomainXML, xml)
	return t.disks.TakeLUKSHeaders(request.LUKSHeaders)
}

// decode runs by itself. It waits on the link until the session ends, after the transfer has.
func (t *transfer) decode(decoder *pipeline.Receiver) {
	defer decoder.Close()
	t.cancel(decoder.Run(t.ctx, t.link.Session, t.sink))
	t.disks.AwaitBases()
}

// heartbeat runs by itself. It keeps the journal's time fresh, and ends a transfer whose QEMU
// takes no more data.
func (t *transfer) heartbeat() {
	ticker := time.NewTicker(heartbeatEvery)
	defer ticker.Stop()
	limit := t.host.Settings().LinkTimeout.Duration
	for {
		select {
		case <-t.ended.Done():
			return
		case <-ticker.C:
		}
		t.service.journal.Touch(t.guest.request.ID)
		if t.sink.blockedFor() > limit {
			t.cancel(fmt.Errorf("QEMU or its disk has taken no data for link_timeout, %s", limit))
		}
	}
}

// end lets go of QEMU and the disks. It returns the best account of the cause.
func (t *transfer) end(cause error) error {
	if t.ended.IsSet() {
		return cause
	}
	t.cancel(cause)
	if qemu := t.qemu.Load(); qemu != nil && errors.Is(cause, incoming.ErrFailed) {
		cause = qemu.Diagnose(t.guest.Name, t.guest.migration.Flags, cause)
	}
	t.closeQEMU() // This frees a sink that waits on it.
	t.sink.stop()
	t.closeQEMU() // The sink may have started another.
	t.disks.Close()
	t.releaseExcept(nil)
	if t.cache != nil {
		t.cache.Close()
	}
	if t.scripts != nil {
		t.scripts.SetCause(cause)
	}
	t.endedAt = time.Now()
	t.ended.Set()
	return cause
}

// settle carries on with what the transfer left unsettled, and waits a moment for it.
func (t *transfer) settle() {
	if t.settlement == nil {
		if t.scripts != nil {
			t.scripts.End(commit.Stay)
		}
		return
	}
	t.settlement.begin()
	select {
	case <-t.settlement.Settled.Done():
	case <-t.link.Context().Done():
	case <-time.After(reportLimit):
	}
}
