package pipeline

import (
	"errors"
	"path/filepath"
	"slices"
	"time"

	"handoff/internal/config"
	"handoff/internal/groups"
	"handoff/internal/virt"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/protocol"
	"handoff/storage"
)

// mostPatience is how long a member waits for another's block, before it sends that itself.
const mostPatience = 15 * time.Second

// OfferGroup returns nil for a guest that is in no group.
func OfferGroup(host *local.Host, guest *virt.Definition) *protocol.GroupOffer {
	m := host.Groups().Of(guest)
	if m.Group == "" {
		return nil
	}
	// A guest that is paused must not be given up for that wait.
	patience := min(mostPatience, host.Settings().PausedTimeout.Duration/2)
	return &protocol.GroupOffer{Name: m.Group, Project: m.Project, PatienceMillis: patience.Milliseconds()}
}

// FollowGroup has a guest's membership be here what it is at the source.
func FollowGroup(host *local.Host, uuid, domain string, offer *protocol.GroupOffer) error {
	if err := checkGroup(offer); err != nil {
		return err
	}
	m := groups.Membership{UUID: uuid, Domain: domain}
	if offer != nil {
		m.Group, m.Project = offer.Name, offer.Project
	}
	return host.Groups().Follow(m)
}

func checkGroup(offer *protocol.GroupOffer) error {
	if offer == nil {
		return nil
	}
	if project, _ := virt.ParseProject(offer.Project); project != offer.Project {
		return errors.New("the guest's project is malformed")
	}
	return config.CheckName(offer.Name)
}

// A Visitor is the guest whose source will ask, as far as that bears on what it may learn of.
// A base that is being pushed has no UUID.
type Visitor struct {
	UUID string
	// Paths are those of its disks and their backing files, on this host.
	Paths []string
	// Neighbours are this host's domains.
	Neighbours []*virt.Definition
	// IsTrial means that none of its blocks will come.
	IsTrial bool
}

// openLibrary takes the offer as far as it was accepted.
func openLibrary(host *local.Host, cache *storage.Cache, offer protocol.DedupOffer, v Visitor) *storage.Library {
	var group storage.Group
	paths := slices.Concat(v.Paths, templatesOf(v.Neighbours))
	if offer.Group != nil && v.UUID != "" {
		group = storage.Group{
			Name: offer.Group.Name, IsTrial: v.IsTrial, Quota: host.Settings().CacheQuota.Bytes,
			Patience: time.Duration(min(offer.Group.PatienceMillis, mostPatience.Milliseconds())) * time.Millisecond,
		}
		group.Members = host.Members(v.Neighbours, func(m groups.Membership) bool { return m.Group == group.Name && m.UUID != v.UUID })
		paths = append(paths, backingFilesOf(group.Members, v.Neighbours)...)
	}
	return cache.OpenLibrary(openToVisitor(host, paths, offer.Bases), group)
}

// openToVisitor lists the bases that the source lacks. The catalog has every backing file, but one
// may be a single guest's own snapshot, so only those at these paths count.
func openToVisitor(host *local.Host, paths []string, common []storage.ContentID) (bases []storage.Indexed) {
	named, _ := host.Catalog.Bases() // A base that cannot be read costs only bytes.
	for _, base := range named {
		paths = append(paths, base.Disk.Path)
		if base.Memory != nil {
			paths = append(paths, base.Memory.Path)
		}
	}
	isImageDirectory := func(dir string) bool {
		return slices.ContainsFunc(host.Settings().ImageDirectories, func(listed string) bool { return filepath.Clean(listed) == dir })
	}
	taken := slices.Clone(common)
	for _, content := range host.Catalog.Contents() {
		isOpen := slices.Contains(paths, content.Path) || isImageDirectory(filepath.Dir(content.Path))
		if isOpen && !slices.Contains(taken, content.ID) {
			bases = append(bases, content)
			taken = append(taken, content.ID)
		}
	}
	return bases
}

func backingFiles(guest *virt.Definition) (paths []string) {
	for _, disk := range guest.Disks {
		for _, backing := range disk.Backing {
			paths = append(paths, backing.Path)
		}
	}
	return paths
}

// templatesOf returns the backing files that several domains have.
func templatesOf(guests []*virt.Definition) (paths []string) {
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

func backingFilesOf(members []storage.Member, guests []*virt.Definition) (paths []string) {
	for _, guest := range guests {
		if slices.ContainsFunc(members, func(m storage.Member) bool { return m.UUID == guest.UUID }) {
			paths = append(paths, backingFiles(guest)...)
		}
	}
	return paths
}
