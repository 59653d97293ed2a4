<Delete><Quiet>true</Quiet><Object><Key>a&amp;&#x62;<![CDATA[c]]></Key><VersionId>null</VersionId><LastModifiedTime>2030-01-01T00:00:00Z</LastModifiedTime><Size>1</Size></Object></Delete>
