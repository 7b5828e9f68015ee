package presend

import (
	"context"
	"iter"
	"slices"
	"time"

	"handoff/internal/virt"
	"handoff/migrate/internal/pipeline"
	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/protocol"
	"handoff/reduce"
	"handoff/storage"
)

const memoryNotFound = "the guest's memory is left out: it has 64 MiB or less, or cannot be told from QEMU's own"

// Warm brings the peer's cache of a running guest up to date, without pausing the guest.
func (s Sender) Warm(ctx context.Context, domain string) (receipt Receipt, err error) {
	err = s.withGuest(ctx, domain, false, func(ctx context.Context, session *session, guest *liveGuest) (err error) {
		receipt, err = session.warm(ctx, guest)
		return err
	})
	return receipt, err
}

func (s *session) warm(ctx context.Context, guest *liveGuest) (Receipt, error) {
	began, note := time.Now(), s.usableNote(guest)
	guest.changes = map[string]iter.Seq[storage.Extent]{}
	for _, file := range guest.files {
		if changes, areKnown := note.changesOf(s.Host.Tracker, file.Path); areKnown {
			guest.changes[file.Path] = changes
		}
	}
	done := protocol.PresendDone{IsPartial: len(guest.changes) > 0}
	receipt, err := s.deliver(ctx, done, func(sink reduce.Sink) error { return guest.read(sink.Write) })
	if err != nil || receipt.Warning != "" {
		return receipt, err
	}
	s.noteWarmed(guest, note, began)
	if len(guest.memory.Blocks) == 0 {
		receipt.Warning = memoryNotFound
	}
	return receipt, nil
}

// withGuest calls use once the peer has said which of the guest's files it lacks.
func (s Sender) withGuest(ctx context.Context, domain string, isTrial bool, use func(context.Context, *session, *liveGuest) error) error {
	guest, err := findGuest(ctx, s.Host.Tracker, domain)
	if err != nil {
		return err
	}
	survey := &plan.Survey{Tracker: s.Host.Tracker}
	request := s.describe(ctx, survey, guest.definition)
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
		if i < len(plans) && plans[i].Action == protocol.CopyFile {
			guest.files = append(guest.files, file.Layer)
		}
	}
	return session.run(ctx, func(ctx context.Context) error { return use(ctx, session, guest) })
}

// describe leaves out a disk that cannot be read, such as one that is encrypted or on a server.
func (s Sender) describe(ctx context.Context, survey *plan.Survey, definition *virt.Definition) protocol.PresendRequest {
	request := protocol.PresendRequest{UUID: definition.UUID, Name: definition.Name, Map: s.Host.Settings().Maps[s.Peer]}
	for _, disk := range definition.Disks {
		offer, err := survey.Describe(ctx, disk, protocol.NotCopied)
		if err != nil || slices.ContainsFunc(offer.Layers, isUnsupported) {
			continue
		}
		var files []protocol.PresendFile
		for depth, layer := range offer.Layers {
			isWritable := depth == 0 && offer.Writable
			files = append(files, protocol.PresendFile{Layer: layer.Layer, Proof: layer.Proof, Evidence: layer.Evidence, Writable: isWritable})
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
