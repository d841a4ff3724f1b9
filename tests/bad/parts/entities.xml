<?xml version="1.0"?>
<!DOCTYPE XTbML [<!ENTITY a "aaaa">]>
<XTbML>&a;</XTbML>
