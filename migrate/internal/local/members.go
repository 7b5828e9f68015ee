package local

import (
	"context"
	"errors"
	"slices"

	groups0 "handoff/internal/peers/groups"
	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
	"handoff/storage"
)

var errNoLibvirt = errors.New("libvirt is not running")

// Groups says which guests may learn of each other's content.
func (h *Host) Groups() groups0.Store { return groups0.Store(h.StateDir) }

// Members returns the wanted members of groups, with the disks of those that are among this host's domains.
func (h *Host) Members(here []*domxml.Definition, isWanted func(groups0.Membership) bool) (members []storage.Member) {
	for _, m := range h.Groups().Domains(here) {
		if !isWanted(m) {
			continue
		}
		member := storage.Member{UUID: m.UUID, Name: m.Domain}
		// The disks of a guest that is still arriving are incomplete.
		if h.Journal().CheckStart(m.UUID) == nil {
			member.Disks = ownDisks(here, m.UUID)
		}
		members = append(members, member)
	}
	return members
}

// ownDisks leaves out a disk that other guests may write to, and an encrypted one, whose blocks would match nothing.
func ownDisks(here []*domxml.Definition, uuid string) (paths []string) {
	for _, guest := range here {
		for _, disk := range guest.Disks {
			isUseful := disk.Path != "" && !disk.Shareable && !disk.Encrypted
			if guest.UUID == uuid && isUseful && !slices.Contains(paths, disk.Path) {
				paths = append(paths, disk.Path)
			}
		}
	}
	return paths
}

// Domains returns the definitions of this host's domains.
func (h *Host) Domains(ctx context.Context) (domains []*domxml.Definition, err error) {
	if !h.HasLibvirt() {
		return nil, errNoLibvirt
	}
	err = virt.WithConn(ctx, func(conn *virt.Conn) (err error) {
		domains, err = conn.AllDefinitions()
		return err
	})
	return domains, err
}

// HasLibvirt is for work in the background. Connecting would have systemd start a libvirtd that an operator has stopped.
func (h *Host) HasLibvirt() bool { return virt.DaemonPID() != 0 || h.Settings().LibvirtAddress != "" }

// KeepMembers brings the caches of the members that are here up to date.
func (h *Host) KeepMembers(ctx context.Context) {
	var members []storage.Member
	if memberships, _ := h.Groups().List(); len(memberships) > 0 {
		here, err := h.Domains(ctx)
		if err != nil {
			return // The next round tries again.
		}
		members = h.Members(here, func(groups0.Membership) bool { return true })
	}
	h.Caches.KeepMembers(ctx, members, h.Settings().CacheQuota.Bytes)
}
