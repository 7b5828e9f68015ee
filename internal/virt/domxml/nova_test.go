package domxml

import (
	"fmt"
	"testing"
)

func TestProjectIsReadOnlyFromNovasMetadata(t *testing.T) {
	const domain = `<domain><name>g</name><uuid>9e1b89e0-b6cc-3599-3e47-44a521cb58d9</uuid><metadata>
		<other:thing xmlns:other="urn:other"/>
		<n:instance xmlns:n="%s"><n:owner><n:user uuid="u1">u</n:user><n:project uuid="%s">demo</n:project>
		</n:owner></n:instance>
	</metadata></domain>`
	for _, c := range []struct{ namespace, id, want string }{
		{novaNamespace + "1.0", "0f3c", "0f3c"},
		{novaNamespace + "1.1", "0F-3C", "0f3c"},
		{novaNamespace + "1.1", "N/A", ""},
		{novaNamespace + "1.1", "../x", ""},
		{"urn:another", "0f3c", ""},
	} {
		d, err := ParseDefinition(fmt.Sprintf(domain, c.namespace, c.id))
		if err != nil || d.NovaProject != c.want {
			t.Errorf("%+v: got %+v, %v", c, d, err)
		}
	}
}
