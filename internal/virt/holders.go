package virt

// A Holder is a domain of this host that names something.
type Holder struct {
	Need
	Domain   string
	IsActive bool
}

// Holders lists the needs of all domains but one.
func (c *Conn) Holders(exceptUUID string) (holders []Holder, err error) {
	domains, err := c.Domains()
	for _, domain := range domains {
		if domain.UUID() == exceptUUID {
			continue
		}
		// A domain may go at any moment, and then holds nothing.
		state, _ := domain.State()
		live, _ := c.api.DomainGetXMLDesc(domain.handle, 0)
		stored, _ := domain.StoredXML()
		for i, xml := range []string{live, stored} {
			needs, _ := NeedsOf(xml)
			for _, need := range needs {
				holders = append(holders, Holder{Need: need, Domain: domain.Name(), IsActive: i == 0 && state != Off})
			}
		}
	}
	return holders, err
}
