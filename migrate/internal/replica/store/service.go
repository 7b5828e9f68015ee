package store

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"

	"handoff/internal/durable"
	"handoff/internal/jobs"
	"handoff/internal/owned"
	"handoff/internal/ownership"
	"handoff/internal/retention"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/protocol"
	"handoff/storage"
)

const mostDisks = 64

var (
	targetForm   = regexp.MustCompile(`^[a-z0-9]{1,32}$`)
	errTakenOver = errors.New("an operator has removed or changed the replica, or its source has begun anew")
)

// A Service has this host's replicas of its peers' guests.
type Service struct {
	host    *local.Host
	records records
}

// NewService returns the service of a host. Any number of them may be in use.
func NewService(host *local.Host) *Service { return &Service{host, records(host.StateDir)} }

func checkDisks(disks []protocol.ReplicaDisk) error {
	seen := map[string]bool{}
	for _, disk := range disks {
		isSized := disk.Size > 0 && disk.Size <= storage.MaxDiskSize && disk.Size == protocol.WholeSectors(disk.Size)
		if !targetForm.MatchString(disk.Target) || seen[disk.Target] || !isSized {
			return fmt.Errorf("disk %q has a name or a size that a replica cannot have", disk.Target)
		}
		if image := disk.Image; image != nil && !isPlainImage(image.Layer) {
			return errMalformed
		}
		seen[disk.Target] = true
	}
	if len(disks) == 0 || len(disks) > mostDisks {
		return fmt.Errorf("a replica has from 1 to %d disks", mostDisks)
	}
	return nil
}

func isPlainImage(image storage.Layer) bool {
	return image.Format == storage.Raw || image.Format == storage.QCOW2
}

// take stops whatever else works on a replica, such as the session of a source that has since been restarted. The
// caller is stopped in turn through stop, and calls release even after a failure.
func (s *Service) take(ctx context.Context, uuid string, stop func(error)) (*record, func(), error) {
	r, release, err := s.takeDuringMove(ctx, uuid, stop)
	if err == nil {
		err = s.checkNoMove(r)
	}
	if err != nil {
		return nil, release, err
	}
	return r, release, nil
}

// takeDuringMove is take for the move itself.
func (s *Service) takeDuringMove(ctx context.Context, uuid string, stop func(error)) (_ *record, release func(), err error) {
	release, err = s.host.Pushes.TakeOver(ctx, local.Push{Replica: uuid}, func() { stop(errTakenOver) })
	if err != nil {
		return nil, release, err
	}
	r, err := s.records.load(uuid)
	if err != nil {
		return nil, release, err
	}
	return r, release, nil
}

// takeFor is take for a peer, which must own the guest.
func (s *Service) takeFor(ctx context.Context, peer, uuid string, stop func(error)) (*record, func(), error) {
	if !domxml.IsUUID(uuid) {
		return nil, func() {}, errMalformed
	}
	// Another peer must not even interrupt a round.
	if r, err := s.records.load(uuid); err == nil {
		if err := s.checkOwner(r, peer); err != nil {
			return nil, func() {}, err
		}
	}
	r, release, err := s.take(ctx, uuid, stop)
	if err == nil {
		err = s.checkOwner(r, peer)
	}
	if err != nil {
		return nil, release, err
	}
	return r, release, nil
}

func (s *Service) checkOwner(r *record, peer string) error {
	if name, isPeer := r.Owner.Find(s.host.Settings().Config); !isPeer || name != peer {
		return fmt.Errorf("it has a replica of this guest from another host; `handoff replica discard %s` there "+
			"deletes that", r.UUID)
	}
	return nil
}

// Add makes an empty replica for a peer, or takes up the one that the peer had. It never shortens what is kept.
// The old copy has the disks that the guest had here before a promotion, by their targets.
func (s *Service) Add(
	ctx context.Context, peer string, request *protocol.ReplicaRequest, oldCopy map[string]storage.Layer,
) (reply protocol.Reply, err error) {
	uuid, add := request.UUID, request.Add
	if err := errors.Join(checkDisks(add.Disks), add.Keep.Check()); err != nil {
		return reply, err
	}
	if add.After != "" {
		if err := s.awaitDeparture(ctx, uuid); err != nil {
			return reply, err
		}
	}
	if err := s.followGuest(ctx, peer, request); err != nil {
		return reply, err
	}
	r, release, err := s.takeFor(ctx, peer, uuid, func(error) {})
	defer release()
	if errors.Is(err, errNoReplica) {
		r, err = s.newRecord(peer, uuid, pathOfLargest(add.Disks))
	}
	if err != nil {
		return reply, err
	}
	r.noteUse(add.Name)
	r.Generation = request.Generation
	r.EverySeconds, r.Seeds, r.Problem = add.EverySeconds, add.Seeds, ""
	r.Keep = r.Keep.With(add.Keep)
	if err := r.Keep.Check(); err != nil {
		return reply, fmt.Errorf("with the points that it keeps already, %w; shorten that with "+
			"`handoff replica keep` there", err)
	}
	if add.After != "" && len(r.Bases) == 0 {
		if err := s.create(r); err != nil {
			return reply, err
		}
		if err := s.takeLeftDisks(ctx, r, add); err != nil {
			return reply, err
		}
	}
	if err := s.checkAdd(ctx, r, add); err != nil {
		return reply, err
	}
	s.beginWithOldCopy(ctx, r, add, oldCopy)
	r.forgetPartial()
	reply.Replica = protocol.ReplicaReply{Directory: r.Directory, Points: len(r.Points)}
	return reply, s.create(r)
}

// create saves a record, and then makes its directory unless that is there.
func (s *Service) create(r *record) error {
	if err := s.records.save(r); err != nil {
		return err
	}
	return errors.Join(os.MkdirAll(r.Directory, 0o700),
		owned.SyncDir(filepath.Dir(r.Directory)), owned.SyncDir(filepath.Dir(filepath.Dir(r.Directory))))
}

// followGuest gives a replica to the peer that has its guest now, if its owner says that the guest has moved on.
func (s *Service) followGuest(ctx context.Context, peer string, request *protocol.ReplicaRequest) error {
	uuid := request.UUID
	if !domxml.IsUUID(uuid) {
		return errMalformed
	}
	found, _ := s.records.load(uuid) // The caller reports a record that cannot be read.
	if found == nil || found.UUID == "" || s.checkOwner(found, peer) == nil || !s.hasMovedOn(ctx, found, request.Generation) {
		return nil
	}
	r, release, err := s.take(ctx, uuid, func(error) {})
	defer release()
	if err != nil {
		return err
	}
	r.Owner = ownership.PeerNamed(s.host.Settings().Config, peer)
	return s.records.save(r)
}

func (s *Service) hasMovedOn(ctx context.Context, r *record, claimed *ownership.Generation) bool {
	isLater := claimed != nil && r.Generation != nil && claimed.Outranks(*r.Generation)
	if isLater || r.MovedTo != "" || r.Partial != nil {
		return true
	}
	location, err := s.host.Finder().Ask(ctx, r.Owner, protocol.LocateRequest{UUID: r.UUID})
	return err == nil && len(location.Via) > 0
}

// pathOfLargest returns "" unless a disk is a plain image.
func pathOfLargest(disks []protocol.ReplicaDisk) (path string) {
	most := int64(-1)
	for _, disk := range disks {
		if disk.Image != nil && disk.DataBytes > most {
			path, most = disk.Image.Path, disk.DataBytes
		}
	}
	return path
}

// newRecord takes the path that the guest's largest disk would have here, or "".
func (s *Service) newRecord(peer, uuid, diskPath string) (*record, error) {
	settings := s.host.Settings()
	parent, err := chooseDirectory(settings.DiskDirectories, diskPath)
	if err != nil {
		return nil, err
	}
	id, dir := jobs.NewID(), filepath.Join(parent, uuid)
	others, _ := s.records.all() // The directory of one that cannot be read is in the way.
	if slices.ContainsFunc(others, func(other record) bool { return other.UUID == uuid }) {
		dir += "." + id
	}
	if _, err := os.Lstat(dir); !errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s is in the way, and no record says whose it is; move it away", dir)
	}
	return &record{
		ID: id, UUID: uuid, Directory: dir, Unfinished: point{Number: 1}, Owner: ownership.PeerNamed(settings.Config, peer),
	}, nil
}

func (s *Service) checkAdd(ctx context.Context, r *record, add *protocol.ReplicaAdd) error {
	if err := r.checkEncryption(add.Disks); err != nil {
		return err
	}
	var needed int64
	isNew := map[string]bool{}
	for _, disk := range add.Disks {
		if r.newestWith(disk.Target) == nil && r.Unfinished.layer(disk.Target) == nil {
			isNew[disk.Target] = true
			needed += min(max(disk.DataBytes, 0), disk.Size)
		}
	}
	for target, seed := range add.Seeds {
		if !isNew[target] {
			return fmt.Errorf("disk %q needs no seed, since the replica has begun on it, or leaves it out", target)
		}
		if err := s.checkSeed(ctx, r.UUID, seed); err != nil {
			return err
		}
	}
	return checkRoom(filepath.Dir(filepath.Dir(r.Directory)), needed)
}

// checkSeed keeps a peer from learning of another guest's disk through its hashes.
func (s *Service) checkSeed(ctx context.Context, uuid, seed string) error {
	if _, err := storage.Confine(seed, s.host.Settings().DiskDirectories); err != nil {
		return err
	}
	if err := s.checkUnused(ctx, uuid, seed); err != nil {
		return fmt.Errorf("the seed %s %w", seed, err)
	}
	_, err := inspectSeed(seed)
	return err
}

func (s *Service) checkUnused(ctx context.Context, uuid, path string) error {
	domains, err := s.host.Domains(ctx)
	if err != nil {
		return fmt.Errorf("may be in use: %w", err)
	}
	isFile := func(source domxml.Source) bool { return source.Path != "" && storage.SameFile(source.Path, path) }
	hasFile := func(disk domxml.Disk) bool { return slices.ContainsFunc(disk.Chain(), isFile) }
	for _, domain := range domains {
		if domain.UUID != uuid && slices.ContainsFunc(domain.Disks, hasFile) {
			return errors.New("is a disk of another domain")
		}
	}
	if storage.InUse(path) {
		return errors.New("is open in a QEMU")
	}
	return nil
}

// Stop notes that no more rounds will come from a peer.
func (s *Service) Stop(ctx context.Context, peer, uuid string, stop protocol.ReplicaStop) error {
	r, release, err := s.takeFor(ctx, peer, uuid, func(error) {})
	defer release()
	if errors.Is(err, errNoReplica) {
		return nil
	} else if err != nil {
		return err
	}
	r.IsStopped, r.MovedTo, r.Problem = true, stop.MovedTo, ""
	return s.records.save(r)
}

// SetKeep replaces a replica's policy, and drops the points that it does not keep.
func (s *Service) SetKeep(ctx context.Context, uuid string, keep retention.Policy) error {
	if err := keep.Check(); err != nil {
		return err
	}
	r, release, err := s.take(ctx, uuid, func(error) {})
	defer release()
	if err != nil {
		return err
	}
	if r.isKept {
		return errors.New("a replica that is kept drops no point; `handoff replica discard` deletes all of it")
	}
	r.Keep = keep
	save := func() error { return s.records.save(r) }
	if err := save(); err != nil {
		return err
	}
	warning, err := r.tidy(ctx, save)
	if warning != "" {
		return errors.New(warning)
	}
	return err
}

// Discard deletes a replica with all of its points.
func (s *Service) Discard(ctx context.Context, uuid string) error {
	r, release, err := s.take(ctx, uuid, func(error) {})
	defer release()
	if err != nil {
		return err
	}
	if err := r.checkNoTest(); err != nil {
		return fmt.Errorf("nothing is deleted, since %w", err)
	}
	files := r.ownFiles()
	if i := slices.IndexFunc(files, storage.InUse); i >= 0 && !s.isLinkedByGuest(r) {
		return fmt.Errorf("nothing is deleted, since a QEMU has %s open", files[i])
	}
	defer s.host.Settled.Raise() // A promoted guest may have waited for it.
	if err := s.delete(r); err != nil || r.isKept {
		return err
	}
	// If this fails, a few lines of a record stay.
	_ = s.host.Guests().Edit(r.UUID, func(guest *ownership.GuestRecord) {
		if guest.Generation == nil {
			guest.Latest = nil
		}
	})
	return nil
}

func (s *Service) delete(r *record) error {
	// After a crash, the record must not claim points whose files have gone.
	*r = record{
		ID: r.ID, isKept: r.isKept, UUID: r.UUID, Name: r.Name, Owner: r.Owner, Directory: r.Directory, Keep: r.Keep,
		Partial: r.Partial, Unfinished: point{Number: 1}, IsStopped: true,
	}
	_ = s.records.save(r) // A full disk must not keep the operator from freeing it.
	if err := owned.Private(filepath.Dir(r.Directory)).Remove(filepath.Base(r.Directory)); err != nil {
		return err
	}
	if err := durable.Remove(s.records.keyPath(r)); err != nil {
		return err
	}
	return durable.Remove(s.records.path(r.key()))
}
