package migrate

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"handoff/internal/virt"
	"handoff/migrate/qemu"
	"handoff/migrate/rpc"
	"handoff/storage"
)

// An outgoing transfer sends one guest. The proxy calls prepare, finish and close,
// in that order, and between the first two these goroutines run:
//
//	sendMemory  QEMU's stream, from the tunnel or the native socket, to the encoder
//	sendDisks   files and mirrors, pass by pass, to the encoder
//	encoder     to the link
//	level       memory ahead of QEMU, whenever the encoder is short of work
//	tune        measurements to the controller, and its mode to the encoder
//	watchers    libvirt's job, QEMU's events and the link
//
// Whichever fails first gives its cause to ctx, and libvirt gets it from finish.
type outgoing struct {
	host     *Host
	settings *configuration
	channel  *channel
	caller   context.Context
	ctx      context.Context
	cancel   context.CancelCauseFunc
	running  sync.WaitGroup
	// These run before and after those goroutines have ended.
	stopListening, cleanups []func()

	libvirt   *virt.Conn
	domain    virt.Domain
	qemu      process
	departure *departure // nil until there is something to undo
	flags     rpc.Flags
	layers    []*outgoingLayer
	encoder   *stream
	kept      *storage.Cache // nil unless its memory is kept for the way back
	tunnel    *tunnel
	mirrors   *mirrorQueue

	// In bytes a second: --bandwidth, and the domain's own limit when the handoff began.
	askedSpeed, firstSpeed int64
	memorySize             int64
	memorySum              qemu.Checksum // for sendMemory alone, until memorySent
	memoryUnderstood       bool          // likewise
	// These rise whenever the handoff really gets further.
	content, diskProcessed atomic.Int64
	memoryPosition         atomic.Int64 // how far QEMU's first pass has come
	// From here up, memory holds more data than QEMU can write without our reading it.
	dataEnd     atomic.Int64
	lookAtJob   chan struct{} // never closed
	linkTime    atomic.Int64  // for a MiB of new data, in nanoseconds; 0 until it is known
	retune      chan struct{} // never closed
	bandwidth   atomic.Int64  // bytes a second
	hasDeadline atomic.Bool   // max_downtime is in force
	// freezesWithLink is set where QEMU stops the guest if we do not read its later passes.
	freezesWithLink bool
	trace           trace
	stoppedAt       time.Time
	packedAtStop    int64

	admitted      latch // it is this handoff's turn, and the encoder is ready
	memoryWaiting latch // QEMU has begun its stream
	disksCaughtUp latch // the stream may flow
	reined        latch // QEMU will not stop the guest before we, or an operator's limit, say so
	firstPassDone latch
	streamEnded   latch // though QEMU has not closed it
	memorySent    latch
	guestStopped  latch
	lastPass      latch
	disksSent     latch

	stopping  sync.Once
	offered   atomic.Bool
	finished  bool
	concluded bool
	stopped   latch // its goroutines have ended
	recorded  latch
}

func newOutgoing(caller context.Context, h *Host, c *channel) *outgoing {
	o := &outgoing{
		host: h, settings: h.config(), channel: c, caller: caller, mirrors: newMirrorQueue(), retune: make(chan struct{}, 1),
		memoryWaiting: newLatch(), disksCaughtUp: newLatch(), memorySent: newLatch(),
		guestStopped: newLatch(), lastPass: newLatch(), disksSent: newLatch(), firstPassDone: newLatch(),
		reined: newLatch(), streamEnded: newLatch(), lookAtJob: make(chan struct{}, 1),
		admitted: newLatch(), stopped: newLatch(), recorded: newLatch(),
	}
	o.ctx, o.cancel = context.WithCancelCause(caller)
	o.spawn(func() error {
		select {
		case <-c.ctx.Done():
			o.cancel(context.Cause(c.ctx))
		case <-o.ctx.Done():
		}
		// Closing makes the destination clear up, and frees all that waits on the link.
		if !o.offered.Load() {
			c.close()
		}
		o.mirrors.close()
		return nil
	})
	return o
}

// fail prefers the destination's words, since they explain why a lane broke.
func (o *outgoing) fail(err error) {
	if o.channel.session.Context().Err() != nil {
		<-o.channel.ctx.Done()
		err = context.Cause(o.channel.ctx)
	}
	o.cancel(err)
}

func (o *outgoing) abort() error {
	if o.offered.Load() {
		return errTooLate
	}
	o.cancel(errAborted)
	return nil
}

func (o *outgoing) spawn(work func() error) {
	o.running.Go(func() {
		if err := work(); err != nil {
			o.fail(err)
		}
	})
}

func (o *outgoing) atEnd(cleanup func()) { o.cleanups = append(o.cleanups, cleanup) }

func (o *outgoing) prepare(m *rpc.Migration) (prepared rpc.Prepared, err error) {
	o.flags = m.Flags
	plan, err := o.begin(m)
	if err != nil {
		return prepared, err
	}
	ask, err := o.plan(m, plan)
	if err != nil {
		return prepared, err
	}
	if o.departure != nil {
		if err := o.departure.journal(plan.Disks); err != nil {
			return prepared, fmt.Errorf("write the journal: %w", err)
		}
	}
	answer, err := o.callPrepare(ask)
	if err != nil {
		return prepared, err
	}
	if prepared, err = rpc.ParsePrepared(prepareProcedure(m.Flags), answer.Libvirt); err != nil || m.Flags.Has(rpc.Offline) {
		return prepared, err
	}
	if err := o.startEncoder(answer); err != nil {
		return prepared, err
	}
	if o.tunnel != nil {
		o.tunnel.start()
	} else if prepared, err = o.listen(prepared); err != nil {
		return prepared, err
	}
	o.spawn(o.sendDisks)
	return prepared, o.startWatchers()
}

// callPrepare leaves the destination time to meet its own deadline first, which says more.
func (o *outgoing) callPrepare(ask *prepareRequest) (reply, error) {
	limit := 2*o.settings.LinkTimeout.Duration + virt.CallLimit
	ctx, cancel := context.WithTimeoutCause(o.ctx, limit, fmt.Errorf("peer %s has not prepared for the guest within %s", o.channel.peer, limit))
	defer cancel()
	return o.channel.call(ctx, request{Prepare: ask})
}

func prepareProcedure(flags rpc.Flags) rpc.Procedure {
	if flags.Has(rpc.Tunnelled) {
		return rpc.PrepareTunnel
	}
	return rpc.Prepare
}

// begin finds the guest.
func (o *outgoing) begin(m *rpc.Migration) (*planRequest, error) {
	wanted, err := virt.ParseDefinition(m.Get(rpc.DomainXML))
	if err != nil {
		return nil, err
	}
	plan := &planRequest{
		ID: newID(), Arguments: m.Encode(rpc.Prepare),
		Tracked: o.host.Tracker.Tracks(wanted.UUID), KeepsMemory: o.host.Caches.KeepsMemory(wanted.UUID),
	}
	if m.Flags.Has(rpc.Offline) {
		return plan, nil
	}
	if o.libvirt, err = virt.ConnectWithin(o.ctx); err != nil {
		return nil, err
	}
	if o.domain, err = o.libvirt.Lookup(wanted.UUID); err != nil {
		return nil, fmt.Errorf("the guest must run on the same host as this daemon: %w", err)
	}
	state, err := o.domain.State()
	if err != nil {
		return nil, err
	}
	if o.qemu, err = findQEMU(o.domain.Name()); err != nil {
		return nil, err
	}
	if err := o.host.supersede(o.ctx, wanted.UUID, o.channel.peer); err != nil {
		return nil, err
	}
	o.departure = o.host.addDeparture(departureRecord{
		heading: heading{plan.ID, o.domain.Name(), wanted.UUID, o.channel.peer, time.Now()},
		QEMU:    o.qemu, WasRunning: state == virt.Running,
	}, o.abort)
	o.departure.log.Info("handoff starts")
	o.memorySize, o.askedSpeed = wanted.Memory, m.Speed()
	o.firstSpeed, _ = o.domain.SpeedLimit() // none, if it cannot be had
	o.limitRate()
	version, err := o.libvirt.QEMUVersion()
	o.freezesWithLink = m.Flags.Has(rpc.AutoConverge) && version.After(virt.Version{Major: 9, Minor: 1})
	if err == nil && wanted.Emulated && version.Major < 9 {
		o.departure.warn("without KVM, QEMU before 9.0 can lose a guest's writes in any live migration; upgrade QEMU, or migrate without --live")
	}
	return plan, o.departure.herald.start(o.ctx)
}

func (o *outgoing) startEncoder(answer reply) (err error) {
	for _, layer := range o.layers {
		if layer.tracked != nil && !slices.Contains(answer.Bases, layer.seed) {
			layer.seed, layer.first = "", layer.image.Data()
		}
	}
	if o.encoder, err = newStream(o.ctx, o.host.Options, o.settings, o.channel, answer, o.origins(answer.Bases)); err != nil {
		return err
	}
	// It outlasts the transfer, until the session ends, but has nothing more to do.
	go func() {
		o.fail(o.encoder.run())
		<-o.stopped.done
		o.encoder.close()
	}()
	o.keepMemory()
	o.spawn(o.tune)
	if o.settings.Levelling && o.flags.Has(rpc.Live) && o.departure.record.WasRunning {
		o.spawn(func() error { return o.level(answer.HistoryBlocks) })
	}
	return nil
}

// keepMemory fills this host's cache as the guest's memory goes by, if that was asked for.
func (o *outgoing) keepMemory() {
	if !o.host.Caches.KeepsMemory(o.departure.UUID) {
		return
	}
	free, _, _ := storage.FreeSpace(o.host.StateDir) // none, if it cannot be had
	o.kept = o.host.openCache(o.departure.UUID, o.departure.Domain, free)
	o.atEnd(func() {
		if o.kept.Close(); !o.offered.Load() {
			_ = o.host.Caches.Drop(o.departure.UUID) // or it expires
		}
	})
}
