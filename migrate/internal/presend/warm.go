package presend

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strings"
	"time"

	"handoff/migrate/internal/local"
	"handoff/migrate/internal/pipeline"
	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/protocol"
	"handoff/reduce"
	"handoff/storage"
)

const memoryNotFound = "the guest's memory is left out: it has 64 MiB or less, or cannot be told from QEMU's own"

// mostReadings allows for a refresh, a reading of all that frees what is out of date, and one that uses that room.
const mostReadings = 3

// Warm brings the peer's cache of a running guest up to date, without pausing the guest.
// It fails unless the peer has kept all that was read, and sends little that the peer cannot keep.
func (s Sender) Warm(ctx context.Context, domain string) (Receipt, error) {
	return s.warmFound(ctx, func() (*liveGuest, error) { return findGuest(ctx, s.Host, domain, false) })
}

// warmFound looks for the guest before each reading, since one can take hours.
func (s Sender) warmFound(ctx context.Context, find func() (*liveGuest, error)) (total Receipt, err error) {
	for reading := range mostReadings {
		var guest *liveGuest
		guest, err = find()
		if err != nil {
			return total, err
		}
		var receipt Receipt
		err = s.withGuest(ctx, guest, false, func(ctx context.Context, session *session) (err error) {
			receipt, err = session.warm(ctx, guest, reading > 0)
			return err
		})
		total = Receipt{Input: receipt.Input, Sent: total.Sent + receipt.Sent, Warning: receipt.Warning}
		if short, isShort := errors.AsType[*shortfall](err); !isShort || !short.mayFitNow {
			break
		}
	}
	return total, err
}

func (s *session) warm(ctx context.Context, guest *liveGuest, readsAll bool) (Receipt, error) {
	s.leaveDisksToReplica(guest)
	omissions := guest.omissions()
	if len(guest.files) == 0 && len(guest.memory.Blocks) == 0 {
		return Receipt{}, fmt.Errorf("domain %q is not warm on %s, as nothing of it can be sent ahead: %s",
			guest.definition.Name, s.Peer, omissions)
	}
	began := time.Now()
	var state warmState
	if !readsAll {
		state = s.usableState(guest)
	}
	guest.changes = map[string]iter.Seq[storage.Extent]{}
	for _, file := range guest.files {
		if changes, areKnown := state.changesOf(s.Host.Tracker, file.Path); areKnown {
			guest.changes[file.Path] = changes
		}
	}
	receipt, err := s.fillCache(ctx, guest)
	if err != nil {
		return receipt, err
	}
	s.saveState(guest, state, began)
	receipt.Warning = omissions
	return receipt, nil
}

// omissions says what a handoff may have to send, and a warming cannot. It is "" if there is nothing.
func (g *liveGuest) omissions() string {
	omissions := slices.Clone(g.leftOut)
	if len(g.memory.Blocks) == 0 {
		omissions = append(omissions, memoryNotFound)
	}
	return strings.Join(omissions, "; ")
}

// fillCache fails unless the peer has kept all.
func (s *session) fillCache(ctx context.Context, guest *liveGuest) (Receipt, error) {
	produce := func(sink reduce.Sink) error { return guest.read(s.withinRoom(sink.Write)) }
	err := s.deliver(ctx, guest.firstPass(), produce)
	isCutShort := errors.Is(err, errCannotFit)
	if isCutShort {
		err = s.encoder.Sync()
	}
	if err != nil {
		return Receipt{}, err
	}
	isRefresh := len(guest.changes) > 0
	receipt, reply, err := s.finish(ctx, protocol.PresendDone{IsPartial: isRefresh || isCutShort})
	switch {
	case err != nil:
		return receipt, err
	case reply.Warning != "":
		return receipt, fmt.Errorf("domain %q is not warm on %s: %s", guest.definition.Name, s.Peer, reply.Warning)
	case s.encoder.LeftOut() == 0:
		return receipt, nil
	}
	stats := s.encoder.Stats()
	short := &shortfall{
		domain: guest.definition.Name, peer: s.Peer, kept: stats.Input - stats.Zero, missing: s.encoder.LeftOut(),
		replicaCommand: s.replicaCommand(guest),
	}
	if reply.Room != nil {
		short.room = *reply.Room
	}
	if isCutShort {
		short.missing = max(short.missing, guest.size()-stats.Input)
	}
	short.mayFitNow = isRefresh || short.room.Bytes > 0
	return receipt, short
}

// withGuest calls use once the peer has said which of the guest's files it lacks.
func (s Sender) withGuest(
	ctx context.Context, guest *liveGuest, isTrial bool, use func(context.Context, *session) error,
) error {
	survey := &plan.Survey{Tracker: s.Host.Tracker}
	request := s.describe(ctx, survey, guest)
	request.IsTrial = isTrial
	request.Group = pipeline.OfferGroup(s.Host, guest.definition)
	session, err := s.open(ctx, request)
	survey.Close()
	if err != nil {
		return err
	}
	defer session.client.Close()
	plans := session.reply.Plans
	for i, file := range slices.Concat(request.Disks...) {
		if guest.takesAllFiles || i < len(plans) && plans[i].Action == protocol.CopyFile {
			guest.files = append(guest.files, file.Layer)
		}
	}
	return session.run(ctx, func(ctx context.Context) error { return use(ctx, session) })
}

// describe leaves out a disk that cannot be read, such as one that is encrypted or on a server, and notes why.
func (s Sender) describe(ctx context.Context, survey *plan.Survey, guest *liveGuest) protocol.PresendRequest {
	owner := local.CacheOwnerOf(guest.definition)
	request := protocol.PresendRequest{
		UUID: owner.UUID, Name: owner.Name, HasEncryptedDisk: owner.HasEncryptedDisk,
		Map: s.Host.Settings().Maps[s.Peer], KeepsToRoom: true,
	}
	for _, disk := range guest.definition.Disks {
		offer, err := survey.Describe(ctx, disk, protocol.NotCopied)
		if err != nil {
			guest.leftOut = append(guest.leftOut, fmt.Sprintf("disk %s is left out (%v)", disk.Target, err))
			continue
		}
		if i := slices.IndexFunc(offer.Layers, isUnsupported); i >= 0 {
			reason := offer.Layers[i].Unsupported
			guest.leftOut = append(guest.leftOut, fmt.Sprintf("disk %s is left out: %s", disk.Target, reason))
			continue
		}
		var files []protocol.PresendFile
		for depth, layer := range offer.Layers {
			isWritable := depth == 0 && offer.Writable
			files = append(files, protocol.PresendFile{
				Layer: layer.Layer, Proof: layer.Proof, Evidence: layer.Evidence, Writable: isWritable,
			})
		}
		request.Disks = append(request.Disks, files)
		if len(files) == 1 {
			continue
		}
		if backing, err := s.Host.Catalog.Identify(ctx, files[1].Layer); err == nil {
			request.Bases = append(request.Bases, backing.ID)
		}
	}
	return request
}

func isUnsupported(layer protocol.LayerOffer) bool { return layer.Unsupported != "" }
