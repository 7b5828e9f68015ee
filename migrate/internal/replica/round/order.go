package round

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"handoff/internal/control"
	"handoff/internal/jobs"
	"handoff/internal/ownership"
	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/protocol"
)

// Add has the peer make room for a replica, or says why there can be none. It sends no data.
func Add(ctx context.Context, host *local.Host, plan control.ReplicaPlan) (added control.ReplicaAdded, err error) {
	if err := virt.WithConn(ctx, checkVersions); err != nil {
		return added, err
	}
	found, err := describeGuest(ctx, plan.UUID, plan.Excluded)
	if err != nil {
		return added, err
	}
	if err := host.CheckDeparture(ctx, plan.UUID, found.isStopped); err != nil {
		return added, err
	}
	for _, target := range plan.Excluded {
		if !slices.ContainsFunc(found.definition.Disks, func(disk domxml.Disk) bool { return disk.Target == target }) {
			return added, fmt.Errorf("it has no disk %q to exclude; `virsh domblklist` shows the targets", target)
		}
	}
	request := &protocol.ReplicaAdd{
		Name: found.definition.Name, Disks: found.offers, Keep: plan.Keep, EverySeconds: plan.EverySeconds,
	}
	if request.Seeds, err = seedsOf(found.offers, plan.Seeds); err != nil {
		return added, err
	}
	// The check above has shown that the guest is this host's.
	if err := host.Guests().Reclaim(plan.UUID, nil); err != nil {
		return added, err
	}
	reply, err := callAdd(ctx, host, plan.Peer, found.definition, request)
	added = control.ReplicaAdded{Directory: reply.Replica.Directory, Points: reply.Replica.Points, Warnings: found.leftOut}
	for _, disk := range found.offers {
		added.Disks = append(added.Disks, disk.Target)
		added.DataBytes += disk.DataBytes
	}
	return added, err
}

// newRequest gives the guest its first generation, unless it has one, or the replica is only a partial one.
func newRequest(
	host *local.Host, peer string, guest *domxml.Definition, isPartial bool,
) (protocol.ReplicaRequest, error) {
	record, err := host.Guests().Load(guest.UUID)
	if err == nil && !isPartial && (record.Generation == nil || record.Name != guest.Name) {
		err = host.Guests().Edit(guest.UUID, func(edited *ownership.GuestRecord) {
			edited.Name = guest.Name
			edited.Found(jobs.NewID(), time.Now())
			record = *edited
		})
	}
	return protocol.ReplicaRequest{UUID: guest.UUID, Map: host.Settings().Maps[peer], Generation: record.Generation}, err
}

func callAdd(
	ctx context.Context, host *local.Host, name string, guest *domxml.Definition, add *protocol.ReplicaAdd,
) (protocol.Reply, error) {
	client, err := dial(ctx, host, name)
	if err != nil {
		return protocol.Reply{}, err
	}
	defer client.Close()
	request, err := newRequest(host, name, guest, false)
	if err != nil {
		return protocol.Reply{}, err
	}
	request.Add = add
	return peer{client: client}.call(ctx, request)
}

// CompleteTurn adds a replica that has turned round, unless it has had a round since. It can be repeated.
func CompleteTurn(ctx context.Context, host *local.Host, peer string, job control.Job) error {
	if job.Turn == nil || job.Successes > 0 {
		return nil
	}
	if err := virt.WithConn(ctx, checkVersions); err != nil {
		return err
	}
	found, err := describeGuest(ctx, job.UUID, job.Excluded)
	if err != nil {
		return err
	}
	_, err = callAdd(ctx, host, peer, found.definition, &protocol.ReplicaAdd{
		Name: found.definition.Name, Disks: found.offers, Keep: job.Turn.Keep, EverySeconds: job.EverySeconds,
		After: job.Turn.Handoff,
	})
	return err
}

// From libvirt 8.0 on, reverting to a snapshot starts a new QEMU. Before, it could change the disks behind a bitmap.
var leastLibvirt, leastQEMU = virt.Version{Major: 8}, virt.Version{Major: 6, Minor: 1}

func checkVersions(conn *virt.Conn) error {
	libvirt, libvirtErr := conn.LibvirtVersion()
	qemu, qemuErr := conn.QEMUVersion()
	if err := errors.Join(libvirtErr, qemuErr); err != nil {
		return err
	}
	if leastLibvirt.After(libvirt) || leastQEMU.After(qemu) {
		return fmt.Errorf("a replica needs libvirt %s and QEMU %s on the guest's host, which has %s and %s",
			leastLibvirt, leastQEMU, libvirt, qemu)
	}
	return nil
}

// seedsOf gives a seed without a target to the only disk.
func seedsOf(disks []protocol.ReplicaDisk, given map[string]string) (map[string]string, error) {
	path, hasNoTarget := given[""]
	switch {
	case !hasNoTarget:
		return given, nil
	case len(disks) > 1 || len(given) > 1:
		return nil, fmt.Errorf("say which disk each seed is of, as in --seed %s=%s", disks[0].Target, path)
	}
	return map[string]string{disks[0].Target: path}, nil
}

// Remove clears up after a replica's job has ended. It only warns if the peer cannot be told.
func Remove(ctx context.Context, host *local.Host, peer, uuid string) (warning string, err error) {
	if err := removeBitmaps(ctx, uuid); err != nil {
		return "", fmt.Errorf("the rounds have stopped, but their bitmaps stay in QEMU until the guest stops: %w", err)
	}
	if err := tellStopped(ctx, host, peer, uuid, protocol.ReplicaStop{}); err != nil {
		return fmt.Sprintf("%s has not heard of it, and will call the replica late: %v", peer, err), nil
	}
	return "", nil
}

func tellStopped(ctx context.Context, host *local.Host, name, uuid string, stop protocol.ReplicaStop) error {
	const limit = 15 * time.Second
	ctx, cancel := context.WithTimeoutCause(ctx, limit, errors.New("it does not answer"))
	defer cancel()
	client, err := dial(ctx, host, name)
	if err != nil {
		return err
	}
	defer client.Close()
	_, err = peer{client: client}.call(ctx, protocol.ReplicaRequest{UUID: uuid, Stop: &stop})
	return err
}
