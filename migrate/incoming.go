package migrate

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"handoff/internal/control"
	"handoff/internal/fault"
	"handoff/internal/virt"
	"handoff/migrate/commit"
	"handoff/migrate/rpc"
	"handoff/reduce"
	"handoff/storage"
)

type stage int

const (
	fresh stage = iota
	planned
	receiving
	finished
)

// A failure is reported after the clear-up, so that virsh finds nothing left. A libvirtd
// that is down must not delay the report for long.
const reportLimit = 700 * time.Millisecond

// An incoming transfer receives one guest. Its visit calls plan, prepare, finish and
// end in that order. Between prepare and finish the decoder writes to its sink,
// while files are seeded from their bases.
type incoming struct {
	*visit
	transferHandle
	ctx   context.Context
	stage stage

	id          string
	migration   *rpc.Migration
	definition  *virt.Definition
	isTracked   bool
	keepsMemory bool
	cache       *storage.Cache
	layers      []*incomingLayer
	herald      *herald  // nil until it is prepared
	arrival     *arrival // nil until there is something to undo

	qemu    atomic.Pointer[incomingQEMU]
	seeding sync.WaitGroup
	sealed  latch

	// writing is held while the sink works, and stopped ends its work for good.
	writing      sync.Mutex
	stopped      bool
	filesArrived bool
	// writingSince is nil unless the sink is handing on data.
	writingSince atomic.Pointer[time.Time]
}

func newIncoming(v *visit) *incoming {
	in := &incoming{visit: v, sealed: newLatch()}
	ctx, cancel := context.WithCancelCause(v.session.Context())
	in.ctx, in.transferHandle = ctx, transferHandle{cancel: cancel, ended: newLatch(), neverWrote: in.neverWrote}
	return in
}

func (in *incoming) prepare(r *prepareRequest) (answer reply, err error) {
	if in.stage = receiving; in.migration.Flags.Has(rpc.Offline) {
		answer.Libvirt, err = in.startQEMU()
		return answer, err
	}
	in.herald = in.host.newHerald(heading{in.id, in.definition.Name, in.definition.UUID, in.peer, time.Now()}, commit.Move)
	if err := in.herald.start(in.ctx); err != nil {
		return answer, err
	}
	free, err := in.spareRoom()
	if err != nil {
		return answer, err
	}
	// Before the claim, which moves aside the disks that the guest left here.
	in.cache = in.host.openCache(in.definition.UUID, in.definition.Name, free)
	if err := in.claim(); err != nil {
		return answer, err
	}
	if answer.Libvirt, err = in.startQEMU(); err != nil {
		return answer, err
	}
	fault.Reach(fault.Prepared)
	intake, err := in.host.openIntake(r.streamOffer, in.cache, free, &answer)
	if err != nil {
		return answer, err
	}
	if err = in.openFiles(r.Seeds, intake.indexes); err != nil {
		in.cancel(err)
	}
	// The decoder waits on the link until the session ends, after the transfer has.
	go func() {
		defer intake.close()
		in.cancel(intake.run(in.ctx, in.session, sink{in}, isForSlowLinks))
		in.seeding.Wait()
	}()
	in.arrival.advance(control.Copying)
	return answer, err
}

// isForSlowLinks is false where sending a block again costs less than storing it.
func isForSlowLinks(mode reduce.Mode) bool {
	return mode.Codec != reduce.None && mode.Codec != reduce.S2
}

// spareRoom is what the disks will leave free for the history and the cache.
func (in *incoming) spareRoom() (int64, error) {
	free, fileSystem, err := storage.FreeSpace(in.host.StateDir)
	if err != nil {
		return 0, err
	}
	needs, err := in.spaceNeeded()
	return free - needs[fileSystem], err
}

func (in *incoming) finish(r *finishRequest) (answer reply, err error) {
	m, err := in.vetFinish(r.Arguments)
	if err != nil {
		return answer, err
	}
	in.stage = finished
	if m.Flags.Has(rpc.Offline) {
		answer.Libvirt, err = in.qemu.Load().libvirt.Call(rpc.Finish, m.Encode(rpc.Finish))
		return answer, err
	}
	in.arrival.advance(control.Switching)
	in.herald.switchover()
	if err := in.sealed.wait(in.ctx); err != nil {
		return answer, err
	}
	if err := in.qemu.Load().memory.Check(r.Memory); err != nil {
		return answer, err
	}
	if err := in.finishWritableFiles(r.Sizes); err != nil {
		return answer, err
	}
	if err := in.checkLockable(); err != nil {
		return answer, err
	}
	leavePaused := m.Flags.Has(rpc.Paused)
	m.Flags |= rpc.Paused
	if answer.Libvirt, err = in.qemu.Load().libvirt.Call(rpc.Finish, m.Encode(rpc.Finish)); err != nil {
		return answer, err
	}
	// Some releases of libvirt have QEMU take its locks in Finish.
	for _, layer := range in.layers {
		layer.isActive = in.isLockedAgainstWriting(layer)
	}
	if err := in.hold(leavePaused); err != nil {
		return answer, err
	}
	_ = in.end(errors.New("the source kept the guest")) // which is the cause, if it ever fails from here
	// The source's word is due within a round trip. If it is late, status says so.
	time.AfterFunc(linkDownAfter, in.arrival.beginSettling)
	fault.Reach(fault.FinishSent)
	return answer, in.checkHolding()
}

func (in *incoming) hold(leavePaused bool) error {
	var definedDigest string
	if in.migration.Flags.Has(rpc.Persist) {
		err := withDomain(in.ctx, in.definition.UUID, func(_ *virt.Conn, domain *virt.Domain, _ virt.State) error {
			if domain == nil {
				return errQEMUEnded
			}
			stored, err := domain.StoredXML()
			definedDigest = digestOfXML(stored)
			return err
		})
		if err != nil {
			return err
		}
	}
	if in.ctx.Err() != nil {
		return context.Cause(in.ctx)
	}
	return in.arrival.hold(leavePaused, definedDigest)
}

var errQEMUEnded = errors.New("the guest's QEMU has ended")

// checkHolding is the last look before the source lets go of the guest.
func (in *incoming) checkHolding() error {
	if _, err := findQEMU(in.definition.Name); err != nil {
		return errQEMUEnded
	}
	return in.checkLockable()
}

// vetFinish keeps a peer's Finish to the migration that it prepared.
func (in *incoming) vetFinish(arguments []byte) (*rpc.Migration, error) {
	m, err := rpc.ParseMigration(rpc.Finish, arguments)
	if err != nil {
		return nil, err
	}
	m.Flags, m.Cancelled = in.migration.Flags&^rpc.Paused|m.Flags&rpc.Paused, false
	m.Set(rpc.DomainName, in.definition.Name)
	cookie, err := rpc.ParseCookie(m.Cookie)
	if err != nil {
		return nil, err
	}
	for _, stored := range cookie.Domains {
		definition, err := virt.ParseDefinition("<domain>" + stored.Inner + "</domain>")
		if err != nil {
			return nil, err
		}
		if definition.UUID != in.definition.UUID {
			return nil, errors.New("the persistent definition is of another domain")
		}
		if err := in.confineAll(definition); err != nil {
			return nil, err
		}
	}
	return m, nil
}

// end lets go of QEMU and the disks. It returns the best account of the cause.
func (in *incoming) end(cause error) error {
	if in.ended.isSet() {
		return cause
	}
	in.cancel(cause)
	if qemu := in.qemu.Load(); qemu != nil {
		if errors.Is(cause, errQEMU) {
			cause = qemu.diagnose(in.migration, in.definition.Name, cause)
		}
		qemu.close() // frees a sink that waits on it
	}
	in.writing.Lock()
	in.stopped = true
	in.writing.Unlock()
	in.seeding.Wait()
	if qemu := in.qemu.Load(); qemu != nil {
		qemu.close() // the sink may have started another
	}
	for _, layer := range in.layers {
		layer.close()
	}
	if in.cache != nil {
		in.cache.Close()
	}
	if in.herald != nil {
		in.herald.blame(cause)
	}
	in.endedAt = time.Now()
	in.ended.set()
	return cause
}

// settle carries on with what the transfer left unsettled, and waits a moment for it.
func (in *incoming) settle() {
	if in.arrival == nil {
		if in.herald != nil {
			in.herald.end(commit.Stay)
		}
		return
	}
	in.arrival.beginSettling()
	select {
	case <-in.arrival.settled.done:
	case <-in.session.Context().Done():
	case <-time.After(reportLimit):
	}
}
