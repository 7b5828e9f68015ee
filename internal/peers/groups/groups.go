// Package groups stores which guests may learn of each other's content.
package groups

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"

	"handoff/internal/durable"
	"handoff/internal/virt/domxml"
)

// A Membership puts a domain in a group or, with no UUID, every instance of a Nova project. A
// domain's has a project only if it came here as an instance of that.
type Membership struct {
	Group   string `json:"group"`
	UUID    string `json:"uuid,omitempty"`
	Domain  string `json:"domain,omitempty"`
	Project string `json:"nova_project,omitempty"`
}

// FormatVersion implements durable.Versioned.
func (Membership) FormatVersion() int { return 1 }

// A Store is the state directory that holds the memberships. Each has a file of its own, so that
// a command and the daemon need no lock. UUIDs and projects must be safe as file names.
type Store string

func (s Store) domainPath(uuid string) string {
	return filepath.Join(string(s), "groups", "domain-"+uuid+".json")
}

func (s Store) projectPath(id string) string {
	return filepath.Join(string(s), "groups", "project-"+id+".json")
}

func (s Store) path(m Membership) string {
	if m.UUID == "" {
		return s.projectPath(m.Project)
	}
	return s.domainPath(m.UUID)
}

// List returns the memberships that it could read, along with the errors of the others.
func (s Store) List() ([]Membership, error) {
	return durable.LoadAll[Membership](filepath.Join(string(s), "groups", "*.json"))
}

// load returns the zero value for one that is absent or cannot be read, so that in doubt nothing is shared.
func (s Store) load(path string) Membership {
	m, err := durable.Load[Membership](path)
	if err != nil {
		return Membership{}
	}
	return m
}

// Add makes all of the memberships, unless one of them is of another group already.
func (s Store) Add(memberships ...Membership) error {
	for _, m := range memberships {
		present := s.load(s.path(m))
		isByProject := m.UUID != "" && present.Project != ""
		if present.Group != "" && present.Group != m.Group && !isByProject {
			return fmt.Errorf("%s is in group %s, and can be in only one; "+
				"first take it out with `handoff group remove`", m, present.Group)
		}
	}
	for _, m := range memberships {
		if err := durable.Save(s.path(m), m); err != nil {
			return err
		}
	}
	return nil
}

func (m Membership) String() string {
	if m.UUID == "" {
		return "Nova project " + m.Project
	}
	return fmt.Sprintf("domain %q", m.Domain)
}

// Remove ends a membership. A project's takes those of its instances with it.
func (s Store) Remove(m Membership) (err error) {
	if m.UUID == "" {
		all, _ := s.List() // One that cannot be read counts for nothing.
		for _, instance := range all {
			if instance.Project == m.Project && instance.UUID != "" {
				err = errors.Join(err, durable.Remove(s.path(instance)))
			}
		}
	}
	return errors.Join(err, durable.Remove(s.path(m)))
}

// Of returns a guest's membership, which has no group if it is in none. A domain's own comes before its project's.
func (s Store) Of(guest *domxml.Definition) Membership {
	m := Membership{UUID: guest.UUID, Domain: guest.Name}
	if own := s.load(s.domainPath(guest.UUID)); own.Group != "" && own.Project == "" {
		m.Group = own.Group
	} else if guest.NovaProject != "" {
		m.Group, m.Project = s.load(s.projectPath(guest.NovaProject)).Group, guest.NovaProject
	}
	return m
}

// Has reports whether a guest has a membership by its own UUID, as one has after Follow.
func (s Store) Has(uuid string) bool { return s.load(s.domainPath(uuid)).Group != "" }

// Follow stores the membership that a guest had at the host that it comes from.
func (s Store) Follow(m Membership) error {
	if m.Group == "" {
		return durable.Remove(s.path(m))
	}
	if m.Project != "" {
		project := Membership{Group: m.Group, Project: m.Project}
		if err := s.saveIfNew(project); err != nil {
			return err
		}
	}
	return s.saveIfNew(m)
}

func (s Store) saveIfNew(m Membership) error {
	if s.load(s.path(m)) == m {
		return nil
	}
	return durable.Save(s.path(m), m)
}

// Domains returns the memberships of the domains that this host has, and of those that it has been told of.
func (s Store) Domains(here []*domxml.Definition) (domains []Membership) {
	listed := map[string]bool{}
	for _, guest := range here {
		if !listed[guest.UUID] {
			domains = append(domains, s.Of(guest))
		}
		listed[guest.UUID] = true
	}
	told, _ := s.List() // One that cannot be read counts for nothing.
	for _, m := range told {
		if m.UUID != "" && !listed[m.UUID] {
			domains = append(domains, m)
		}
	}
	return slices.DeleteFunc(domains, func(m Membership) bool { return m.Group == "" })
}
