package virt

import (
	"fmt"

	"github.com/digitalocean/go-libvirt"

	"handoff/internal/virt/domxml"
	"handoff/internal/virt/resource"
)

// A DomainNeed is something that a domain of this host names.
type DomainNeed struct {
	resource.Need
	Domain   string
	IsActive bool
}

// NeedsOfOthers lists the needs of all domains but one.
func (c *Conn) NeedsOfOthers(exceptUUID string) (all []DomainNeed, err error) {
	domains, err := c.Domains()
	for _, domain := range domains {
		if domain.UUID() == exceptUUID {
			continue
		}
		// A domain may go at any moment, and then needs nothing.
		state, _ := domain.State()
		live, _ := c.api.DomainGetXMLDesc(domain.handle, 0)
		stored, _ := domain.StoredXML()
		for i, xml := range []string{live, stored} {
			needs, _ := resource.NeedsOf(xml)
			for _, need := range needs {
				isActive := i == 0 && state != Off
				all = append(all, DomainNeed{Need: need, Domain: domain.Name(), IsActive: isActive})
			}
		}
	}
	return all, err
}

// AllDefinitions returns each domain as it runs and as it is stored. It leaves out one that cannot be read, and a
// pool that is not there leaves its disks without a path.
func (c *Conn) AllDefinitions() ([]*domxml.Definition, error) {
	domains, err := c.Domains()
	definitions, _ := c.definitionsOf(domains)
	return definitions, err
}

// EveryDefinition is AllDefinitions, but fails where that would leave anything out.
func (c *Conn) EveryDefinition() ([]*domxml.Definition, error) {
	domains, err := c.Domains()
	if err != nil {
		return nil, err
	}
	return c.definitionsOf(domains)
}

func (c *Conn) definitionsOf(domains []Domain) (definitions []*domxml.Definition, unread error) {
	for _, domain := range domains {
		add := func(definition *domxml.Definition, err error) {
			if err == nil {
				definitions = append(definitions, definition)
				err = c.Locate(definition)
			}
			// A domain may go at any moment, and then uses nothing.
			if err != nil && !libvirt.IsNotFound(err) {
				unread = fmt.Errorf("domain %q: %w", domain.Name(), err)
			}
		}
		add(domain.Definition())
		if xml, err := domain.StoredXML(); err != nil {
			add(nil, err)
		} else if xml != "" {
			add(domxml.ParseDefinition(xml))
		}
	}
	return definitions, unread
}
