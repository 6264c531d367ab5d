<ServiceProfile>
  <!-- Calls for a user who is away go to voicemail. -->
  <InitialFilterCriteria>
    <Priority>10</Priority>
    <TriggerPoint>
      <ConditionTypeCNF>0</ConditionTypeCNF>
      <SPT><Group>0</Group><Method>INVITE</Method></SPT>
      <SPT><Group>0</Group><SessionCase>2</SessionCase></SPT>
    </TriggerPoint>
    <ApplicationServer>
      <ServerName>sip:voicemail.ims.example.org</ServerName>
      <DefaultHandling>0</DefaultHandling>
    </ApplicationServer>
  </InitialFilterCriteria>
</ServiceProfile>
