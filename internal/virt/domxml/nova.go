package domxml

import (
	"encoding/xml"
	"fmt"
	"regexp"
	"strings"

	"libvirt.org/go/libvirtxml"
)

// Nova's namespace ends in a version, which rises with its releases.
const novaNamespace = "http://openstack.org/xmlns/libvirt/nova/"

type metadataElements struct {
	Instances []struct {
		XMLName xml.Name
		Project struct {
			ID string `xml:"uuid,attr"`
		} `xml:"owner>project"`
	} `xml:"instance"`
}

// novaProject returns "" unless Nova has named the instance's project.
func novaProject(metadata *libvirtxml.DomainMetadata) string {
	var elements metadataElements
	if metadata == nil || xml.Unmarshal(wholeMetadata(metadata), &elements) != nil {
		return ""
	}
	for _, instance := range elements.Instances {
		if strings.HasPrefix(instance.XMLName.Space, novaNamespace) {
			id, _ := ParseProject(instance.Project.ID) // Nova writes "N/A" where it does not know.
			return id
		}
	}
	return ""
}

var projectForm = regexp.MustCompile(`^[0-9a-z_]{1,64}$`)

// ParseProject returns the ID of a Nova project in one spelling, which is safe as a file name.
func ParseProject(text string) (string, error) {
	id := strings.ToLower(strings.ReplaceAll(strings.TrimSpace(text), "-", ""))
	if !projectForm.MatchString(id) {
		return "", fmt.Errorf("%q is not a project's ID; `openstack project list` shows those", text)
	}
	return id, nil
}
