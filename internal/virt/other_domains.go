package virt

import (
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

// AllDefinitions returns each domain as it runs and as it is stored. A pool that
// is not there leaves its disks without a path.
func (c *Conn) AllDefinitions() (definitions []*domxml.Definition, err error) {
	domains, err := c.Domains()
	for _, domain := range domains {
		// A domain may go at any moment, and then uses nothing.
		if live, err := domain.Definition(); err == nil {
			definitions = append(definitions, live)
		}
		xml, _ := domain.StoredXML()
		if stored, err := domxml.ParseDefinition(xml); err == nil {
			definitions = append(definitions, stored)
		}
	}
	for _, definition := range definitions {
		_ = c.Locate(definition)
	}
	return definitions, err
}
