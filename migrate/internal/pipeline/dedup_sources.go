package pipeline

import (
	"path/filepath"
	"slices"
	"time"

	groups0 "handoff/internal/peers/groups"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/protocol"
	"handoff/storage"
)

// A LookupScope describes the guest that is coming, as far as that decides which dedup sources its lookups may see.
// A base that is being pushed has no UUID.
type LookupScope struct {
	UUID string
	// Paths are those of its disks and their backing files, on this host.
	Paths []string
	// Files hold an older or partial copy of its disks on this host. They are open once OpenDedupSources has returned,
	// and the first lookup waits until they have been indexed.
	Files []string
	// Neighbours are this host's domains.
	Neighbours []*domxml.Definition
	// IsTrial means that none of its blocks will come. Its cache is then read without being opened.
	IsTrial bool
}

// openDedupSources takes the offer as far as it was accepted.
func openDedupSources(
	host *local.Host, cache *storage.Cache, offer protocol.DedupOffer, scope LookupScope,
) *storage.Library {
	var group storage.Group
	paths := slices.Concat(scope.Paths, templatesOf(scope.Neighbours))
	if offer.Group != nil && scope.UUID != "" {
		group = storage.Group{
			Name: offer.Group.Name, IsTrial: scope.IsTrial, Quota: host.Settings().CacheQuota.Bytes,
			Patience: time.Duration(min(offer.Group.TimeoutMillis, mostGroupWait.Milliseconds())) * time.Millisecond,
		}
		isOtherMember := func(m groups0.Membership) bool { return m.Group == group.Name && m.UUID != scope.UUID }
		group.Members = host.Members(scope.Neighbours, isOtherMember)
		paths = append(paths, backingFilesOf(group.Members, scope.Neighbours)...)
	}
	bases := basesInScope(host, paths, offer.Bases)
	if scope.IsTrial && scope.UUID != "" {
		return host.Caches.OpenTrialLibrary(scope.UUID, scope.Files, bases, group)
	}
	return host.Caches.OpenLibrary(cache, scope.Files, bases, group)
}

// basesInScope lists the bases that the source lacks. The catalog has every backing file, but one
// may be a single guest's own snapshot, so only those at these paths count.
func basesInScope(host *local.Host, paths []string, common []storage.ContentID) (bases []storage.Indexed) {
	named, _ := host.Catalog.Bases() // A base that cannot be read costs only bytes.
	for _, base := range named {
		paths = append(paths, base.Disk.Path)
		if base.Memory != nil {
			paths = append(paths, base.Memory.Path)
		}
	}
	isImageDirectory := func(dir string) bool {
		isDir := func(listed string) bool { return filepath.Clean(listed) == dir }
		return slices.ContainsFunc(host.Settings().ImageDirectories, isDir)
	}
	taken := slices.Clone(common)
	for _, content := range host.Catalog.Contents() {
		isInScope := slices.Contains(paths, content.Path) || isImageDirectory(filepath.Dir(content.Path))
		if isInScope && !slices.Contains(taken, content.ID) {
			bases = append(bases, content)
			taken = append(taken, content.ID)
		}
	}
	return bases
}

func backingFiles(guest *domxml.Definition) (paths []string) {
	for _, disk := range guest.Disks {
		for _, backing := range disk.Backing {
			paths = append(paths, backing.Path)
		}
	}
	return paths
}

// templatesOf returns the backing files that several domains have.
func templatesOf(guests []*domxml.Definition) (paths []string) {
	users := map[string]string{}
	for _, guest := range guests {
		for _, path := range backingFiles(guest) {
			if user, isUsed := users[path]; isUsed && user != guest.UUID {
				paths = append(paths, path)
			}
			users[path] = guest.UUID
		}
	}
	return paths
}

func backingFilesOf(members []storage.Member, guests []*domxml.Definition) (paths []string) {
	for _, guest := range guests {
		if slices.ContainsFunc(members, func(m storage.Member) bool { return m.UUID == guest.UUID }) {
			paths = append(paths, backingFiles(guest)...)
		}
	}
	return paths
}
