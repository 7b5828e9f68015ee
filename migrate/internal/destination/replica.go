package destination

import (
	"errors"
	"fmt"
	"slices"

	"handoff/internal/control"
	"handoff/internal/jobs"
	"handoff/internal/owned"
	"handoff/internal/ownership"
	"handoff/internal/retention"
	"handoff/migrate/internal/fence"
	"handoff/migrate/internal/journal"
	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/replica/oldcopy"
	"handoff/migrate/internal/replica/store"
	"handoff/storage"
)

// answerReplica passes a request on to the store of replicas.
func (s *session) answerReplica(request *protocol.ReplicaRequest) (protocol.Reply, error) {
	replicas, ctx := store.NewService(s.service.host), s.link.Context()
	if err := s.renameImages(request); err != nil {
		return protocol.Reply{}, err
	}
	switch {
	case s.round != nil:
		return s.round.Answer(request)
	case request.Add != nil:
		return s.asSource(request, request.Add.Name, s.addReplica)
	case request.Stop != nil:
		return protocol.Reply{}, replicas.Stop(ctx, s.link.peer, request.UUID, *request.Stop)
	case request.Begin != nil && request.Begin.IsPartial && request.Generation == nil:
		return s.beginRound(request)
	case request.Begin != nil:
		return s.asSource(request, request.Begin.Name, s.beginRound)
	}
	return protocol.Reply{}, errOutOfTurn
}

// asSource answers a request unless this host knows of a later copy of the guest than the peer's.
func (s *session) asSource(
	request *protocol.ReplicaRequest, name string, answer func(*protocol.ReplicaRequest) (protocol.Reply, error),
) (protocol.Reply, error) {
	if request.Generation == nil {
		return protocol.Reply{}, errors.New("the request names no generation of its guest")
	}
	fences := fence.New(s.service.host)
	claim := protocol.Claim{UUID: request.UUID, Claim: ownership.Claim{Generation: *request.Generation}}
	if err := fences.AdmitSource(s.link.Context(), s.link.peer, claim); err != nil {
		return protocol.Reply{}, err
	}
	reply, err := answer(request)
	if err != nil {
		return reply, err
	}
	return reply, fences.FollowSource(s.link.peer, name, claim)
}

func (s *session) addReplica(request *protocol.ReplicaRequest) (protocol.Reply, error) {
	host, ctx := s.service.host, s.link.Context()
	var targets []string
	for _, disk := range request.Add.Disks {
		targets = append(targets, disk.Target)
	}
	oldDisks, err := oldcopy.NewStore(host).GiveWay(ctx, request.UUID, targets)
	if err != nil {
		return protocol.Reply{}, err
	}
	reply, err := store.NewService(host).Add(ctx, s.link.peer, request, oldDisks)
	if errors.Is(err, store.ErrNoRoom) && len(oldDisks) > 0 {
		err = fmt.Errorf("%w, or discard the copy from before the promotion, which `handoff replica list` there shows", err)
	}
	return reply, err
}

func (s *session) beginRound(request *protocol.ReplicaRequest) (protocol.Reply, error) {
	s.round = store.NewService(s.service.host).NewReceiver(s.link.Session)
	order := control.JobOrder{Kind: control.ReplicaKind, Name: request.Begin.Name, UUID: request.UUID}
	s.unlist = s.listArrival(order, s.round)
	return s.round.Begin(s.link.peer, request)
}

// renameImages gives a request's images the paths that a handoff would give them, and the request the whole map.
func (s *session) renameImages(request *protocol.ReplicaRequest) error {
	var disks []protocol.ReplicaDisk
	switch {
	case request.Add != nil:
		disks = request.Add.Disks
	case request.Begin != nil:
		disks = request.Begin.Disks
	default:
		return nil
	}
	renamer, err := plan.NewRenamer(s.service.host, s.link.peer, protocol.Naming{Map: request.Map})
	if err != nil {
		return err
	}
	request.Map = renamer.Map
	for _, disk := range disks {
		for _, image := range []*storage.Info{disk.Image, disk.Template} {
			if image != nil {
				image.Path = renamer.Map.Path(image.Path)
			}
		}
	}
	return nil
}

func (t *transfer) replicas() *store.Service { return store.NewService(t.host) }

func (t *transfer) isByReplica() bool { return len(t.disks.Stacks()) > 0 }

// hasPartial reports whether a move could go on from the images that a failed one has left.
func (g *guest) hasPartial() bool {
	return g.replica != nil && g.replica.IsPartial && g.replica.IsOwners && len(g.replica.Disks) > 0
}

// hasReplica is false for a partial one.
func (g *guest) hasReplica() bool { return g.replica != nil && !g.replica.IsPartial }

// warnOfPoints tells an operator before the move what it will cost.
func (t *transfer) warnOfPoints() {
	if t.guest.request.IsCheck && t.isByReplica() && t.guest.hasReplica() && t.guest.replica.Points > 1 {
		t.guest.warnings = append(t.guest.warnings,
			"a move merges the replica's points into the guest's disks, so none of the older ones can be used afterwards")
	}
}

// makeRoom deletes what failed moves have left, where the guest's disks need that.
func (t *transfer) makeRoom() error {
	lacksRoom := func(fileSystem uint64) bool { return plan.LacksSpace(t.disks.Layers(), fileSystem) }
	return t.replicas().MakeRoom(t.ctx, t.guest.UUID, lacksRoom)
}

// olderCopies lists the files in which the source may look up the disks' blocks. A move by the replica has none, since
// indexing them would take as long as reading the disks.
func (t *transfer) olderCopies() []string {
	if t.guest.replica == nil || t.isByReplica() {
		return nil
	}
	return t.guest.replica.Files
}

// noteReplica adds to a handoff's record what is to become of the replica, on either outcome.
func (t *transfer) noteReplica(record *journal.Incoming) {
	request, bitmap := t.guest.request, ""
	if request.Replica != nil {
		turned := *request.Replica
		turned.ID, turned.Batch, turned.Kind, turned.IsDetached = jobs.NewID(), jobs.NewID(), control.ReplicaKind, true
		turned.Name, turned.UUID = record.Domain, record.UUID
		turned.Peer, turned.PeerKey = record.Peer, record.PeerKey
		turned.EverySeconds = max(turned.EverySeconds, control.ShortestReplicaInterval.Seconds())
		turned.Turn = &control.Turn{Handoff: record.ID, Keep: retention.Default()}
		// The guest stays protected even if an operator here has discarded its replica.
		if t.guest.hasReplica() && t.guest.replica.IsOwners {
			turned.Turn.Keep = t.guest.replica.Keep
		}
		record.Replica = &turned
		bitmap = protocol.BitmapPrefix + record.ID
	}
	record.Overlays = t.disks.Overlays(bitmap)
	if request.KeepsPartial && !t.isByReplica() {
		record.Partial = t.disks.PartialFiles()
	}
}

// keepPartial comes before the handoff's files are removed. It takes only those that will be.
func (s *Settlement) keepPartial() {
	if len(s.record.Partial) == 0 {
		return
	}
	files := slices.DeleteFunc(slices.Clone(s.record.Partial), func(file journal.PartialFile) bool {
		now, err := owned.Identify(file.Path)
		isOurs := func(r storage.Replacement) bool { return r.Path == file.Path && r.Identities.New.IsAt(r.Path) }
		return err != nil || now.Modified > s.custody.Until.UnixNano() || !slices.ContainsFunc(s.record.Replacements, isOurs)
	})
	if err := store.NewService(s.Host).KeepPartial(s.Host.Lifetime, s.record.Handoff, files); err != nil {
		s.Progress.Warn("what has arrived of the disks is not kept for the next move: " + err.Error())
	}
}

// dropPartial is for a guest that has come otherwise than by what a failed move had left.
func (s *Settlement) dropPartial() {
	if len(s.record.Overlays) == 0 {
		_ = store.NewService(s.Host).RemovePartial(s.Host.Lifetime, s.UUID) // It expires otherwise.
	}
}

// noteReplica leaves it to the guest's record to have the overlays merged, and the replica turned round.
func (s *Settlement) noteReplica(record *ownership.GuestRecord) {
	if len(record.Overlays) == 0 {
		record.Overlays = s.record.Overlays
	}
	record.Replica = s.record.Replica
}
